{{/* This chart's values as JSON. Without the alias, those under `fhircast` would be ignored. */}}
{{- define "fhircast-sidecar._values" -}}
{{- $chart := get .Subcharts "fhircast" | default (get .Subcharts "fhircast-sidecar") -}}
{{- $chart = required "give the dependency fhircast-sidecar the alias `fhircast`" $chart -}}
{{- if and (hasKey .Values "fhircast") (not (hasKey .Subcharts "fhircast")) -}}
{{- fail "the values under `fhircast` are ignored; give the dependency fhircast-sidecar the alias `fhircast`" -}}
{{- end -}}
{{- $values := toJson $chart.Values | fromJson -}}
{{- /* `helm upgrade --reuse-values` keeps an earlier chart's defaults, which lack these. */ -}}
{{- $_ := merge $values (dict "identifiers" dict "proxy" dict "inspector" dict) -}}
{{- $_ := set $values "extraVolumeMounts" ($values.extraVolumeMounts | default list) -}}
{{- $_ := set $values.image "tag" ($values.image.tag | default $chart.Chart.AppVersion) -}}
{{- range $name, $hub := $values.upstreams -}}
{{- $_ := set $values.upstreams $name (merge $hub (dict "oauth" dict)) -}}
{{- end -}}
{{- toJson $values -}}
{{- end -}}

{{/* What the values come to, as JSON: `flags`, the `config` of named hubs, the `sources` of files, and exposed `ports`. */}}
{{- define "fhircast-sidecar._plan" -}}
{{- $values := include "fhircast-sidecar._values" . | fromJson -}}
{{- $plan := dict "sources" list "ports" list "config" "" -}}
{{- $flags := dict "profile" $values.profile -}}
{{- $to := dict "plan" $plan "settings" $flags "folder" "" -}}

{{- $listeners := dict "admin" (merge (dict "expose" true) $values.admin) "grpc" $values.grpc -}}
{{- if $values.upstream.url -}}
  {{- $hub := dict -}}
  {{- include "fhircast-sidecar._upstream" (list (dict "plan" $plan "settings" $hub "folder" "upstream-") $values.upstream) -}}
  {{- range $key, $value := $hub -}}
    {{- $_ := set $flags (ternary "upstream" (print "upstream-" $key) (eq $key "url")) $value -}}
  {{- end -}}
{{- else -}}
  {{- $_ := set $listeners "http" $values.http -}}
  {{- with $values.http -}}
    {{- $_ := merge $flags (dict "base-path" .basePath "public-url" .publicUrl "cors-origin" .corsOrigins "allowed-host" .allowedHosts "allow-anonymous" .allowAnonymous) -}}
  {{- end -}}
{{- end -}}
{{- include "fhircast-sidecar._common" (list $to $values) -}}
{{- range $name, $listener := $listeners -}}
  {{- $host := ternary $values.bindAddress "127.0.0.1" $listener.expose -}}
  {{- $_ := set $flags (printf "%s-addr" $name) (printf "%s:%d" $host (int $listener.port)) -}}
  {{- include "fhircast-sidecar._identity" (list $to (printf "%s-tls" $name) $listener.tlsSecret) -}}
  {{- if $listener.expose -}}
    {{- $_ := set $plan "ports" (append $plan.ports (dict "name" (printf "fhircast-%s" $name) "containerPort" $listener.port)) -}}
  {{- end -}}
{{- end -}}
{{- $_ := merge $flags (dict "allow-anonymous-grpc" $values.grpc.allowAnonymous "grpc-scopes" $values.grpc.scopes "grpc-tokens" $values.grpc.tokens) -}}
{{- include "fhircast-sidecar._file" (list $to "grpc-client-ca" $values.grpc.clientCaSecret "ca.crt") -}}

{{- range $name, $upstream := $values.upstreams -}}
  {{- $hub := dict -}}
  {{- include "fhircast-sidecar._upstream" (list (dict "plan" $plan "settings" $hub "folder" (printf "upstreams/%s/" $name)) $upstream) -}}
  {{- $_ := set $plan "config" (printf "%s[upstreams.%q]\n" $plan.config $name) -}}
  {{- range $key, $value := $hub -}}
    {{- if $value }}{{ $_ := set $plan "config" (printf "%s%s = %s\n" $plan.config $key (toJson $value)) }}{{ end -}}
  {{- end -}}
{{- end -}}

{{- with include "fhircast-sidecar._bytes" (dig "limits" "memory" "" $values.resources) | int64 -}}
  {{- $_ := merge $flags (dict "max-total-bytes" (div . 2) "max-connections" (div . 65536)) -}}
{{- end -}}

{{- $texts := dict -}}
{{- range $flag, $value := $flags -}}
  {{- if $value }}{{ $_ := set $texts $flag (include "fhircast-sidecar._text" $value) }}{{ end -}}
{{- end -}}
{{- range $flag, $value := $values.settings -}}
  {{- $_ := set $texts $flag (include "fhircast-sidecar._text" $value) -}}
{{- end -}}
{{- set $plan "flags" $texts | toJson -}}
{{- end -}}

{{/* The settings that a hub of our own and a bridge both have. */}}
{{- define "fhircast-sidecar._common" -}}
{{- $to := first . }}{{ $values := last . -}}
{{- $_ := merge $to.settings (dict "mrn-system" $values.identifiers.mrnSystems "accession-system" $values.identifiers.accessionSystems) -}}
{{- $_ := merge $to.settings (dict "proxy" $values.proxy.url "no-proxy" $values.proxy.noProxy) -}}
{{- if $values.inspector.enabled -}}
  {{- $_ := set $to.settings "inspector-addr" (printf "127.0.0.1:%d" (int $values.inspector.port)) -}}
{{- end -}}
{{- with and (or $values.grpc.tokens (not $values.upstream.url)) $values.tokens -}}
  {{- $_ := merge $to.settings (dict "jwks-url" .jwksUrl "jwt-issuer" .issuer "jwt-audience" .audience) -}}
  {{- include "fhircast-sidecar._file" (list $to "jwks-file" .jwksSecret "jwks.json") -}}
  {{- include "fhircast-sidecar._file" (list $to "jwks-ca" .caSecret "ca.crt") -}}
{{- end -}}
{{- with and $values.nats.urls $values.nats -}}
  {{- $_ := merge $to.settings (dict "nats-url" .urls "nats-prefix" .prefix "nats-replicas" .replicas "nats-max-bytes" .maxBytes "nats-user" .user) -}}
  {{- include "fhircast-sidecar._file" (list $to "nats-credentials-file" .credentialsSecret "user.creds") -}}
  {{- include "fhircast-sidecar._file" (list $to "nats-nkey-file" .nkeySecret "seed") -}}
  {{- include "fhircast-sidecar._file" (list $to "nats-token-file" .tokenSecret "token") -}}
  {{- include "fhircast-sidecar._file" (list $to "nats-password-file" .passwordSecret "password") -}}
  {{- include "fhircast-sidecar._file" (list $to "nats-ca" .caSecret "ca.crt") -}}
  {{- include "fhircast-sidecar._identity" (list $to "nats-tls" .tlsSecret) -}}
{{- end -}}
{{- end -}}

{{/* The settings of one upstream hub, by their keys in the config file. */}}
{{- define "fhircast-sidecar._upstream" -}}
{{- $to := first . -}}
{{- with last . -}}
  {{- $_ := merge $to.settings (dict "url" .url "forward-authorization" .forwardAuthorization "publish-to-topic" .publishToTopic "profile" .profile "events" .events "topic" .topics "single-context" .singleContext) -}}
  {{- include "fhircast-sidecar._file" (list $to "token-file" .tokenSecret "token") -}}
  {{- include "fhircast-sidecar._file" (list $to "ca" .caSecret "ca.crt") -}}
  {{- include "fhircast-sidecar._identity" (list $to "tls" .tlsSecret) -}}
  {{- with .oauth -}}
    {{- $_ := merge $to.settings (dict "token-url" .tokenUrl "client-id" .clientId "client-key-id" .keyId "scope" .scope "audience" .audience) -}}
    {{- include "fhircast-sidecar._file" (list $to "client-secret-file" .clientSecret "client-secret") -}}
    {{- include "fhircast-sidecar._file" (list $to "client-key-file" .keySecret "key.pem") -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* Mounts a key of a Secret, if one is named, and points a setting at it. Takes the target, the setting, the Secret and its usual key. */}}
{{- define "fhircast-sidecar._file" -}}
{{- $to := index . 0 }}{{ $setting := index . 1 }}{{ $secret := index . 2 | default dict -}}
{{- if $secret.name -}}
  {{- $item := dict "key" ($secret.key | default (index . 3)) "path" (print $to.folder $setting) -}}
  {{- $_ := set $to.plan "sources" (append $to.plan.sources (dict "secret" (dict "name" $secret.name "items" (list $item)))) -}}
  {{- $_ := set $to.settings $setting (print "/etc/fhircast/" $item.path) -}}
{{- end -}}
{{- end -}}

{{/* The same for both halves of a kubernetes.io/tls Secret. */}}
{{- define "fhircast-sidecar._identity" -}}
{{- $secret := dict "name" (index . 2) -}}
{{- include "fhircast-sidecar._file" (list (first .) (print (index . 1) "-cert") $secret "tls.crt") -}}
{{- include "fhircast-sidecar._file" (list (first .) (print (index . 1) "-key") $secret "tls.key") -}}
{{- end -}}

{{/* A value as a flag takes it. `toString` would write a million as 1e+06. */}}
{{- define "fhircast-sidecar._text" -}}
{{ if kindIs "slice" . }}{{ join "," . }}{{ else if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end }}
{{- end -}}

{{/* A Kubernetes quantity in bytes, or 0 if it is none. */}}
{{- define "fhircast-sidecar._bytes" -}}
{{- $quantity := include "fhircast-sidecar._text" . -}}
{{- $number := regexFind "^[0-9.]+" $quantity -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{- mulf $number (get $units (trimPrefix $number $quantity)) | int64 -}}
{{- end -}}
