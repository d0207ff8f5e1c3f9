FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN scripts/stage-image /image

FROM scratch
COPY --from=build /image /
USER 65532:65532
EXPOSE 8080 50051 9464
ENTRYPOINT ["/fhircast-sidecar"]
