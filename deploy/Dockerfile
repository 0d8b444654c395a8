# From the root of the repository:
#
#   docker build -f deploy/Dockerfile -t agentsig .
#   docker run --read-only --cap-drop ALL --restart always --stop-timeout 30 \
#       -v "$PWD/config:/etc/agentsig:ro" agentsig

FROM rust:1.95-trixie AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path crates/agentsig-cli --root /out

# The C library and the public certificate authorities, and no shell.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /out/bin/agentsig /usr/local/bin/agentsig
USER 65532:65532
# Without this line, Docker takes any `docker kill --signal` for a stop, and restarts no more.
STOPSIGNAL SIGTERM
ENTRYPOINT ["/usr/local/bin/agentsig"]
CMD ["serve", "--config", "/etc/agentsig/agentsig.toml"]
