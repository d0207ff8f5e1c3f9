{{- with .Values.ingress }}
{{- if .enabled }}
{{- $seconds := int .timeoutSeconds | toString }}
{{- $usual := dict
  "nginx.ingress.kubernetes.io/proxy-read-timeout" $seconds
  "nginx.ingress.kubernetes.io/proxy-send-timeout" $seconds
  "nginx.ingress.kubernetes.io/proxy-body-size" "8m"
  "nginx.ingress.kubernetes.io/backend-protocol" (ternary "HTTP" "HTTPS" (empty $.Values.fhircast.http.tlsSecret))
  "haproxy.org/server-ssl" (ternary "false" "true" (empty $.Values.fhircast.http.tlsSecret))
  "haproxy.org/timeout-tunnel" (print $seconds "s") }}
{{- /* Paths hold topics and endpoints, which are secrets. */}}
{{- $_ := set $usual "nginx.ingress.kubernetes.io/enable-access-log" "false" }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ include "fhircast-hub.name" $ }}
  labels: {{- include "fhircast-hub.labels" $ | nindent 4 }}
  annotations: {{- mergeOverwrite $usual .annotations | toYaml | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- if .tlsSecret }}
  tls:
    - hosts: [{{ quote .host }}]
      secretName: {{ quote .tlsSecret }}
  {{- end }}
  rules:
    - host: {{ quote .host }}
      http:
        paths:
          - path: {{ quote $.Values.fhircast.http.basePath }}
            pathType: Prefix
            backend:
              service:
                name: {{ include "fhircast-hub.name" $ }}
                port: {name: http}
{{- end }}
{{- end }}
