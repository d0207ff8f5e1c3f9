{{/* This chart's values as JSON. Without the alias, those under `fhircast` would be ignored. */}}
{{- define "fhircast-sidecar._values" -}}
{{- $chart := get .Subcharts "fhircast" | default (get .Subcharts "fhircast-sidecar") -}}
{{- $chart = required "give the dependency fhircast-sidecar the alias `fhircast`" $chart -}}
{{- if and (hasKey .Values "fhircast") (not (hasKey .Subcharts "fhircast")) -}}
{{- fail "the values under `fhircast` are ignored; give the dependency fhircast-sidecar the alias `fhircast`" -}}
{{- end -}}
{{- $values := toJson $chart.Values | fromJson -}}
{{- $_ := set $values.image "tag" ($values.image.tag | default $chart.Chart.AppVersion) -}}
{{- range $name, $hub := $values.upstreams -}}
{{- $_ := set $values.upstreams $name (merge $hub (dict "oauth" dict)) -}}
{{- end -}}
{{- toJson $values -}}
{{- end -}}

{{- define "fhircast-sidecar._configName" -}}
{{ printf "%s-%s-fhircast" .Release.Name .Chart.Name }}
{{- end -}}

{{/* What the values come to, as JSON: `flags`, the `config` file, the `sources` of files, and exposed `ports`. */}}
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
  {{- include "fhircast-sidecar._hub" (list $to $values) -}}
{{- end -}}
{{- range $name, $listener := $listeners -}}
  {{- $host := ternary $values.bindAddress "127.0.0.1" $listener.expose -}}
  {{- $_ := set $flags (printf "%s-addr" $name) (printf "%s:%d" $host (int $listener.port)) -}}
  {{- include "fhircast-sidecar._identity" (list $to (printf "%s-tls" $name) $listener.tlsSecret) -}}
  {{- if $listener.expose -}}
    {{- $_ := set $plan "ports" (append $plan.ports (dict "name" (printf "fhircast-%s" $name) "containerPort" $listener.port)) -}}
  {{- end -}}
{{- end -}}
{{- $_ := set $flags "allow-anonymous-grpc" $values.grpc.allowAnonymous -}}
{{- include "fhircast-sidecar._file" (list $to "grpc-client-ca" $values.grpc.clientCaSecret "ca.crt") -}}

{{- range $name, $upstream := $values.upstreams -}}
  {{- $hub := dict -}}
  {{- include "fhircast-sidecar._upstream" (list (dict "plan" $plan "settings" $hub "folder" (printf "upstreams/%s/" $name)) $upstream) -}}
  {{- $_ := set $plan "config" (printf "%s[upstreams.%q]\n" $plan.config $name) -}}
  {{- range $key, $value := $hub -}}
    {{- if $value }}{{ $_ := set $plan "config" (printf "%s%s = %s\n" $plan.config $key (toJson $value)) }}{{ end -}}
  {{- end -}}
{{- end -}}
{{- if $plan.config -}}
  {{- $_ := set $flags "config" "/etc/fhircast/config.toml" -}}
  {{- $_ := set $plan "sources" (append $plan.sources (dict "configMap" (dict "name" (include "fhircast-sidecar._configName" .)))) -}}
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

{{/* The settings of a hub of our own. */}}
{{- define "fhircast-sidecar._hub" -}}
{{- $to := first . }}{{ $values := last . -}}
{{- with $values.http -}}
  {{- $_ := merge $to.settings (dict "base-path" .basePath "public-url" .publicUrl "cors-origin" .corsOrigins "allow-anonymous" .allowAnonymous) -}}
{{- end -}}
{{- with $values.tokens -}}
  {{- $_ := merge $to.settings (dict "jwks-url" .jwksUrl "jwt-issuer" .issuer "jwt-audience" .audience) -}}
  {{- include "fhircast-sidecar._file" (list $to "jwks-file" .jwksSecret "jwks.json") -}}
  {{- include "fhircast-sidecar._file" (list $to "jwks-ca" .caSecret "ca.crt") -}}
{{- end -}}
{{- with and $values.nats.urls $values.nats -}}
  {{- $_ := merge $to.settings (dict "nats-url" .urls "nats-prefix" .prefix "nats-replicas" .replicas "nats-user" .user) -}}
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
  {{- $_ := merge $to.settings (dict "url" .url "forward-authorization" .forwardAuthorization "publish-to-topic" .publishToTopic "profile" .profile "events" .events) -}}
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
