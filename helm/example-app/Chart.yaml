apiVersion: v2
name: example-app
description: A service with the FHIRcast sidecar beside it
version: 0.1.0
dependencies:
  - name: fhircast-sidecar
    alias: fhircast
    version: 0.1.0
    repository: file://../fhircast-sidecar
