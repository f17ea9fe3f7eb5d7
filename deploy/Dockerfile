# From the repository's root: docker build -f deploy/Dockerfile -t hallpass .
# The project's checks do not build or run this image.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --profile dist --locked --path . --root /installed

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --home-dir /var/lib/hallpass --shell /usr/sbin/nologin hallpass \
    && install -d -o hallpass -g hallpass -m 0700 /var/lib/hallpass
COPY --from=build /installed/bin/hallpass /usr/local/bin/hallpass

USER 10001
WORKDIR /var/lib/hallpass
VOLUME /var/lib/hallpass
# Also set HALLPASS_SERVER__ISSUER, to the URL at which clients reach the server.
ENV HALLPASS_SERVER__LISTEN=0.0.0.0:8400 HALLPASS_SERVER__DATA_DIR=/var/lib/hallpass
EXPOSE 8400
HEALTHCHECK --interval=10s --timeout=6s CMD ["curl", "--fail", "--silent", "http://127.0.0.1:8400/readyz"]
ENTRYPOINT ["hallpass"]
CMD ["serve"]
