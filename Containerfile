# An Internet gateway: one static program and its settings. See docs/hosting.md.
ARG BUILDER=docker.io/library/rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
# With --target, the flags do not reach the procedural macros, which cannot be static.
RUN target=$(rustc -vV | sed -n 's/^host: //p') \
    && RUSTFLAGS='-C target-feature=+crt-static' cargo build --locked --release \
        --no-default-features --features acme,postgres --target "$target" --target-dir target \
    && install -D "target/$target/release/awalad" /out/root/usr/bin/awalad \
    && install -d /out/root/etc/awalad /out/root/var/lib \
    && install -d -m 700 /out/state/awalad

FROM scratch
COPY --from=build /out/root/ /
# The folder is copied inside another, since builders differ on the mode of a folder that COPY names.
COPY --from=build --chown=65532:65532 /out/state/ /var/lib/
COPY --chmod=644 packaging/container.toml /etc/awalad/awalad.toml
# The last two give any user the paths that the service has.
ENV PATH=/usr/bin XDG_CONFIG_HOME=/etc XDG_DATA_HOME=/var/lib
USER 65532:65532
VOLUME /var/lib/awalad
EXPOSE 8443 21473
HEALTHCHECK --interval=10s --timeout=30s --start-period=60s CMD ["/usr/bin/awalad", "health"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["/usr/bin/awalad"]
CMD ["run"]
