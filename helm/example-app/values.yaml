# More than one needs fhircast.nats or fhircast.upstream.
replicaCount: 1

# Your service. It finds the sidecar in the variable FHIRCAST_ADDRESS.
image: measurement-service:1.0

# The sidecar. ../fhircast-sidecar/values.yaml explains every value.
# As it stands it is a hub that only this pod reaches. To join a hospital's hub:
#
#   fhircast:
#     upstream:
#       url: https://ris.example/fhircast
#       tokenSecret: {name: ris-token}
fhircast: {}
