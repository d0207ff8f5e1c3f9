{{- with include "fhircast-sidecar.servicePorts" . }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $.Release.Name }}
spec:
  selector: {app: {{ quote $.Release.Name }}}
  ports: {{- . | indent 4 }}
{{- end }}
