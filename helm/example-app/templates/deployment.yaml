apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    type: {{ include "fhircast-sidecar.strategy" . }}
  selector:
    matchLabels: {app: {{ quote .Release.Name }}}
  template:
    metadata:
      labels: {app: {{ quote .Release.Name }}}
    spec:
      initContainers:
        {{- include "fhircast-sidecar.initContainers" . | nindent 8 }}
      containers:
        {{- include "fhircast-sidecar.containers" . | nindent 8 }}
        - name: service
          image: {{ quote .Values.image }}
          env:
            - name: FHIRCAST_ADDRESS
              value: {{ include "fhircast-sidecar.grpcAddress" . }}
      volumes:
        {{- include "fhircast-sidecar.volumes" . | nindent 8 }}
