apiVersion: v2
name: fhircast-sidecar
description: Templates that add the FHIRcast sidecar to your own chart's pods
type: library
version: 0.1.0
appVersion: 0.1.0
