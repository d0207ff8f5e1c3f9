{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "fhircast-hub.name" . }}
  labels: {{- include "fhircast-hub.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "fhircast-hub.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    {{- if include "fhircast-hub.servesHttp" . }}
    - ports: [{port: {{ int .Values.fhircast.http.port }}}]
      from: {{ toJson .Values.networkPolicy.httpFrom }}
    {{- end }}
    {{- if .Values.fhircast.grpc.expose }}
    - ports: [{port: {{ int .Values.fhircast.grpc.port }}}]
      from: {{ toJson .Values.networkPolicy.grpcFrom }}
    {{- end }}
    - ports: [{port: {{ int .Values.fhircast.admin.port }}}]
      from: {{ toJson .Values.networkPolicy.adminFrom }}
    - ports: [{port: {{ int .Values.fhircast.http.port }}}, {port: {{ int .Values.fhircast.admin.port }}}]
      from:
        - podSelector:
            matchLabels: {fhircast-test: {{ include "fhircast-hub.name" . }}}
{{- end }}
