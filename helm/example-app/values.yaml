# More than one needs fhircast.nats or fhircast.upstream.
replicaCount: 1

# Your service. It finds the sidecar in the variable FHIRCAST_ADDRESS.
image: measurement-service:1.0

# Of the pod, and of your service's container. They meet the "restricted" Pod Security level.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}

# The sidecar. ../fhircast-sidecar/values.yaml explains every value.
# As it stands it is a hub that only this pod reaches. To join a hospital's hub:
#
#   fhircast:
#     upstream:
#       url: https://ris.example/fhircast
#       tokenSecret: {name: ris-token}
fhircast:
  grpc:
    # A worker takes reports as they open, sees their findings, and adds its own. It cannot switch the patient.
    scopes:
      - fhircast/DiagnosticReport-open.read
      - fhircast/DiagnosticReport-update.read
      - fhircast/DiagnosticReport-update.write
