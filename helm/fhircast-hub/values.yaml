# More than one needs fhircast.nats.urls.
replicaCount: 1

# A HorizontalPodAutoscaler, in place of replicaCount. Targets are percentages of the requests, and 0 means none.
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 6
  targetCPUUtilizationPercentage: 400
  targetMemoryUtilizationPercentage: 0

# The hub itself. ../fhircast-sidecar/values.yaml explains every value.
# Rendering fails until you set fhircast.tokens, or else fhircast.http.allowAnonymous.
fhircast:
  http:
    expose: true
  settings:
    threads: 2
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {cpu: "2", memory: 1Gi}

# Replaces the name that objects get from the release.
fullnameOverride: ""

# For every object.
commonLabels: {}

# Of the FHIRcast Service. The gRPC and admin Services stay inside the cluster.
service:
  type: ClusterIP
  annotations: {}

ingress:
  enabled: false
  className: ""
  # Required. It also gives fhircast.http.publicUrl, unless that is set.
  host: ""
  # A kubernetes.io/tls Secret for that host.
  tlsSecret: ""
  # How long the controller keeps a quiet WebSocket. The hub pings every 20 seconds.
  timeoutSeconds: 3600
  # Laid over the chart's annotations, which are for ingress-nginx and HAProxy.
  annotations: {}

# It is made only for more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# Who may reach each port, as a NetworkPolicy's `from`. An empty list means anyone.
networkPolicy:
  enabled: true
  httpFrom: []
  grpcFrom:
    - podSelector: {matchLabels: {fhircast-client: "true"}}
  adminFrom:
    - namespaceSelector: {}

# Needs the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

# An image with curl, for `helm test`.
testImage: curlimages/curl:8.11.1

# These go into the pod as they are.
podAnnotations: {}
podLabels: {}
imagePullSecrets: []
nodeSelector: {}
tolerations: []
affinity: {}
serviceAccountName: ""
priorityClassName: ""
podSecurityContext: {}
# Mount them with fhircast.extraVolumeMounts.
extraVolumes: []
# Empty spreads the pods over nodes. One that has no labelSelector gets that of the hub's pods.
topologySpreadConstraints: []
