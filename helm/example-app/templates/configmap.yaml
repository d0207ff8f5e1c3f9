{{ include "fhircast-sidecar.configMap" . }}
