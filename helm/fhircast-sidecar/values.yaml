# In your chart these values are under `fhircast`, the dependency's alias.
# A value that ends in Secret names an existing Secret in the release's namespace.

image:
  # Build the Dockerfile, push the image, and name it here.
  repository: fhircast-sidecar
  # Empty means the chart's appVersion.
  tag: ""
  # Such as sha256:…. It then decides which image runs.
  digest: ""
  pullPolicy: IfNotPresent

# A native sidecar starts before your service, stops after it, and lets a Job finish.
# Set this to false for Kubernetes before 1.29, to get a plain container from the template
# "fhircast-sidecar.containers".
native: true

# The most pods that run at once. 0 means your chart's `replicaCount`, or its
# `autoscaling.maxReplicas` while `autoscaling.enabled` is true.
maxPods: 0

# Whose rules apply: standard, or ira for IHE Integrated Reporting Applications.
profile: standard

# Where exposed listeners bind. Use "[::]" on an IPv6 cluster.
bindAddress: 0.0.0.0

# The FHIRcast listener. With `upstream.url` there is none.
http:
  # Listen beyond the pod. That needs `tokens`, or else `allowAnonymous`.
  expose: false
  allowAnonymous: false
  port: 8080
  # The path of hub.url.
  basePath: /fhircast
  # hub.url as clients see it behind an ingress.
  publicUrl: ""
  # Web origins whose pages may use the hub.
  corsOrigins: []
  # The only names by which the hub may be asked for. Empty means any.
  allowedHosts: []
  # Serve TLS with this kubernetes.io/tls Secret.
  tlsSecret: ""

# Unless `scopes` or `tokens` is set, whoever reaches gRPC may do anything.
grpc:
  # The most that any caller may do, such as fhircast/DiagnosticReport-open.read.
  scopes: []
  # Require a bearer token with each call. The issuer is that of `tokens` below.
  tokens: false
  # Listen beyond the pod. That needs `clientCaSecret` or `tokens`, or else `allowAnonymous`.
  expose: false
  allowAnonymous: false
  port: 50051
  # Serve TLS with this kubernetes.io/tls Secret.
  tlsSecret: ""
  # Require client certificates from this CA.
  clientCaSecret: {name: "", key: ca.crt}

# Probes and metrics. This port is always exposed, since the kubelet cannot reach loopback.
admin:
  port: 9464

# A page that shows sessions and their patients. It stays on loopback, which `kubectl port-forward` reaches.
inspector:
  enabled: false
  port: 8081

# The identifier systems of medical record numbers and accession numbers, for identifiers that have no type.
identifiers:
  mrnSystems: []
  accessionSystems: []

# An HTTP proxy for upstream hubs, token endpoints and keys, and the hosts that are reached without it.
proxy:
  url: ""
  noProxy: []

# Require bearer tokens on the FHIRcast listener.
tokens:
  # The issuer's keys: from a URL, or from a Secret.
  jwksUrl: ""
  jwksSecret: {name: "", key: jwks.json}
  # A private CA for `jwksUrl`.
  caSecret: {name: "", key: ca.crt}
  # Both are required with keys.
  issuer: ""
  audience: ""

# Join sessions on somebody else's hub, and serve none of our own.
upstream:
  url: ""
  # At most one of these three: a bearer token, each caller's own token, or `oauth`.
  tokenSecret: {name: "", key: token}
  forwardAuthorization: false
  oauth:
    tokenUrl: ""
    clientId: ""
    # Either a client secret, or a PEM key that signs a JWT assertion.
    clientSecret: {name: "", key: client-secret}
    keySecret: {name: "", key: key.pem}
    keyId: ""
    scope: ""
    audience: ""
  # A private CA, and a kubernetes.io/tls Secret with a client certificate.
  caSecret: {name: "", key: ca.crt}
  tlsSecret: ""
  # Post events to hub.url/{topic}.
  publishToTopic: false
  # Whose shapes are written to that hub. Empty means `profile`.
  profile: ""
  # Empty means those that the hub lists.
  events: []
  # Sessions that work groups always cover.
  topics: []
  # The hub has one context, and applies any update or close to it. It is detected for Medplum.
  singleContext: false

# Further hubs by name, each with the keys of `upstream`. A request picks one with its `hub` field.
upstreams: {}

# Make all pods one hub, on NATS JetStream 2.11 or later. With upstream.url, they share work groups there.
nats:
  urls: []
  # The stream's name, and the first token of every subject.
  prefix: fhircast
  # How many NATS servers hold the stream. 0 means 3 in a cluster, and else 1.
  replicas: 0
  # The size of the stream if the sidecar creates it, such as 10GiB. Some accounts require one.
  maxBytes: ""
  # At most one login: a .creds file, an NKey seed, a token, or a user with a password.
  credentialsSecret: {name: "", key: user.creds}
  nkeySecret: {name: "", key: seed}
  tokenSecret: {name: "", key: token}
  user: ""
  passwordSecret: {name: "", key: password}
  # A private CA, and a kubernetes.io/tls Secret with a client certificate.
  caSecret: {name: "", key: ca.crt}
  tlsSecret: ""

# Any other flag, without its dashes, such as `log-format: json`. The sidecar checks these as it starts.
settings: {}

# Further variables, as in a container's `env`.
extraEnv: []

# Further mounts in the sidecar's container, of volumes that your pod has.
extraVolumeMounts: []

# The memory limit also sets `max-total-bytes` to half of it, and `max-connections` to one for
# each 64 KiB. `settings` can override both.
resources:
  requests: {cpu: 20m, memory: 32Mi}
  limits: {cpu: "1", memory: 256Mi}

securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
