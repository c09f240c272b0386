# From the root of the checkout: docker build -f deploy/Dockerfile -t starmirror .
FROM --platform=$BUILDPLATFORM golang:1.26-bookworm AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION=dev
RUN .ci/stage /out "$VERSION" "$TARGETARCH" && mkdir /empty

# The binary needs the glibc of the release that built it.
FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/starmirror /usr/bin/
COPY --from=build /out/LICENSE /out/THIRD_PARTY_LICENSES /usr/share/doc/starmirror/
COPY --from=build --chown=65532:65532 /empty /data
USER 65532:65532
# The admin API stays on loopback, where "docker exec" reaches it.
ENV STARMIRROR_DATA=/data STARMIRROR_LISTEN=:2590
VOLUME /data
EXPOSE 2590
ENTRYPOINT ["/usr/bin/starmirror"]
CMD ["run"]
