apiVersion: v1
kind: Pod
metadata:
  name: {{ include "fhircast-hub.name" . }}-test
  labels: {{- merge (dict "fhircast-test" (include "fhircast-hub.name" .)) (omit (.Values.commonLabels | default dict) "app.kubernetes.io/name") | toYaml | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  containers:
    - name: curl
      image: {{ quote .Values.testImage }}
      # The certificate is for the hub's public name, and the test sends no secret.
      command: [curl, --silent, --show-error, --fail, --fail-early, --insecure, --max-time, "10"]
      args:
        {{- range list "readyz" "keys" }}
        - http://{{ include "fhircast-hub.name" $ }}-admin.{{ $.Release.Namespace }}.svc:{{ int $.Values.fhircast.admin.port }}/{{ . }}
        {{- end }}
        {{- if include "fhircast-hub.servesHttp" . }}
        - {{ include "fhircast-hub.serviceUrl" . }}/.well-known/fhircast-configuration
        {{- end }}
      resources:
        requests: {cpu: 10m, memory: 16Mi}
        limits: {cpu: 100m, memory: 32Mi}
      securityContext: {{- toYaml .Values.fhircast.securityContext | nindent 8 }}
  {{- include "fhircast-hub.placement" . | nindent 2 }}
