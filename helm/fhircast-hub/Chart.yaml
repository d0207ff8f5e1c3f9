apiVersion: v2
name: fhircast-hub
description: A shared FHIRcast hub with a typed gRPC API
version: 0.1.0
appVersion: 0.1.0
dependencies:
  - name: fhircast-sidecar
    alias: fhircast
    version: 0.1.0
    repository: file://../fhircast-sidecar
