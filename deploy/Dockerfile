# From the repository's root: docker build --file deploy/Dockerfile --tag lapse:0.3.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/source/target \
    cargo install --locked --path crates/cli --root /installed

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /installed/bin/ /usr/local/bin/
# A new Docker volume takes its owner from the image.
RUN install --directory --owner 65532 --group 65532 /objects
USER 65532:65532
ENV LAPSE_HTTP_ADDR=0.0.0.0:9090
EXPOSE 9090
CMD ["lapse", "run"]
