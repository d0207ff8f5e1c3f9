{{- $isServed := dict "http" (include "fhircast-hub.servesHttp" .) "grpc" .Values.fhircast.grpc.expose "admin" true }}
{{- range $listener, $served := $isServed }}
{{- if $served }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "fhircast-hub.name" $ }}{{ if ne $listener "http" }}-{{ $listener }}{{ end }}
  labels: {{- set (include "fhircast-hub.labels" $ | fromYaml) "app.kubernetes.io/component" $listener | toYaml | nindent 4 }}
  {{- if eq $listener "http" }}
  annotations: {{- toYaml $.Values.service.annotations | nindent 4 }}
  {{- end }}
spec:
  type: {{ ternary $.Values.service.type "ClusterIP" (eq $listener "http") }}
  selector: {{- include "fhircast-hub.selector" $ | nindent 4 }}
    {{- include "fhircast-sidecar.serviceSelector" (list $ (include "fhircast-hub.name" $)) | nindent 4 }}
  ports:
    - name: {{ $listener }}
      port: {{ int (get $.Values.fhircast $listener).port }}
      targetPort: fhircast-{{ $listener }}
{{- end }}
{{- end }}
