{{- with include "fhircast-sidecar.servicePorts" . }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $.Release.Name }}
spec:
  selector:
    app: {{ quote $.Release.Name }}
    {{- include "fhircast-sidecar.serviceSelector" (list $ $.Release.Name) | nindent 4 }}
  ports: {{- . | indent 4 }}
{{- end }}
