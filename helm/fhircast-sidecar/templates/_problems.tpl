{{/* Everything that is unsafe or incomplete, a line each. Takes `root` and `native`. */}}
{{- define "fhircast-sidecar._problems" -}}
{{- $values := include "fhircast-sidecar._values" .root | fromJson -}}
{{- $chart := toJson .root.Values | fromJson -}}
{{- $pods := $values.maxPods | default (and (dig "autoscaling" "enabled" false $chart) (dig "autoscaling" "maxReplicas" 2 $chart)) | default $chart.replicaCount -}}
{{- $hasKeys := or $values.tokens.jwksUrl $values.tokens.jwksSecret.name -}}

{{- if and .native (semverCompare "<1.29-0" .root.Capabilities.KubeVersion.Version) }}
a native sidecar needs Kubernetes 1.29; set fhircast.native to false
{{- end }}

{{- if $values.upstream.url }}
{{- include "fhircast-sidecar._upstreamProblems" (list "fhircast.upstream" $values.upstream) }}
{{- else }}
{{- if and (gt (int $pods) 1) (not $values.nats.urls) }}
{{ int $pods }} replicas would each be a hub of their own and split sessions; set fhircast.nats.urls or fhircast.upstream.url, or run one
{{- end }}
{{- if and $values.http.expose (not $hasKeys) (not $values.http.allowAnonymous) }}
FHIRcast is exposed without authentication; set fhircast.tokens, or else fhircast.http.allowAnonymous
{{- end }}
{{- end }}

{{- with $values.grpc }}
{{- if and .expose (not .clientCaSecret.name) (not .tokens) (not .allowAnonymous) }}
gRPC is exposed without authentication; set fhircast.grpc.clientCaSecret or fhircast.grpc.tokens, or else fhircast.grpc.allowAnonymous
{{- end }}
{{- if and .tokens (not $hasKeys) }}
fhircast.grpc.tokens needs fhircast.tokens
{{- end }}
{{- if and .clientCaSecret.name (not .tlsSecret) }}
fhircast.grpc.clientCaSecret needs fhircast.grpc.tlsSecret
{{- end }}
{{- end }}

{{- with $values.tokens }}
{{- if and (or $hasKeys .issuer .audience) (not (and .issuer .audience (eq (len (compact (list .jwksUrl .jwksSecret.name))) 1))) }}
fhircast.tokens needs issuer, audience, and one of jwksUrl and jwksSecret
{{- end }}
{{- end }}

{{- with $values.nats }}
{{- if or (gt (len (compact (list .credentialsSecret.name .nkeySecret.name .tokenSecret.name .user))) 1) (ne (empty .user) (empty .passwordSecret.name)) }}
fhircast.nats takes one login: credentialsSecret, nkeySecret, tokenSecret, or user with passwordSecret
{{- end }}
{{- if contains "@" (join "," .urls) }}
fhircast.nats.urls holds a login, which anyone who can read the pod would see; put it in a Secret
{{- end }}
{{- end }}

{{- if contains "@" ($values.proxy.url | default "") }}
fhircast.proxy.url holds a login, which anyone who can read the pod would see; set FHIRCAST_PROXY from a Secret in fhircast.extraEnv
{{- end }}

{{- range $name, $hub := $values.upstreams }}
{{- include "fhircast-sidecar._upstreamProblems" (list (print "fhircast.upstreams." $name) $hub) }}
{{- end }}

{{- if lt (len (uniq (list $values.http.port $values.grpc.port $values.admin.port))) 3 }}
fhircast.http.port, fhircast.grpc.port and fhircast.admin.port must differ
{{- end }}
{{- if and $values.inspector.enabled (has $values.inspector.port (list $values.http.port $values.grpc.port $values.admin.port)) }}
fhircast.inspector.port must differ from the other ports
{{- end }}

{{- if not (include "fhircast-sidecar._bytes" (dig "limits" "memory" "" $values.resources) | int64 | or (hasKey $values.settings "max-total-bytes")) }}
fhircast.resources.limits.memory must be a size such as 256Mi, or else set fhircast.settings.max-total-bytes
{{- end }}

{{- /* These would get around the checks above. */}}
{{- range $flag := list "http-addr" "grpc-addr" "admin-addr" "allow-anonymous" "allow-anonymous-grpc" "upstream" "nats-url" "config" }}
{{- if hasKey $values.settings $flag }}
fhircast.settings.{{ $flag }} has a value of its own in this chart; use that
{{- end }}
{{- end }}
{{- end -}}

{{- define "fhircast-sidecar._upstreamProblems" -}}
{{- $path := first . }}{{ $hub := last . -}}
{{- $secrets := compact (list (dig "clientSecret" "name" "" $hub.oauth) (dig "keySecret" "name" "" $hub.oauth)) -}}
{{- if not $hub.url }}
{{ $path }}.url is required
{{- end }}
{{- if gt (len (compact (list (dig "tokenSecret" "name" "" $hub) $hub.forwardAuthorization $hub.oauth.tokenUrl))) 1 }}
{{ $path }} takes only one of tokenSecret, forwardAuthorization and oauth
{{- end }}
{{- if and (or $hub.oauth.tokenUrl $hub.oauth.clientId $secrets) (not (and $hub.oauth.tokenUrl $hub.oauth.clientId (eq (len $secrets) 1))) }}
{{ $path }}.oauth needs tokenUrl, clientId, and one of clientSecret and keySecret
{{- end }}
{{- end -}}
