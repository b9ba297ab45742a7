# A simulated node with the official image's user and paths, and three sets of shell tools.
FROM hlingest-test/debian
RUN apt-get update && apt-get install -y --no-install-recommends busybox python3 rust-coreutils \
    && useradd --uid 10000 --create-home hluser \
    && install -d -o hluser -g hluser /home/hluser/hl /home/hluser/hl/data \
    && mkdir -p /tools/busybox /tools/gnu && busybox --install -s /tools/busybox \
    && ln -s /usr/lib/cargo/bin/coreutils /tools/uutils
COPY --from=hlingest-test/product /opt/hlingest /opt/hlingest
COPY tests/host/sim_node.py /
USER hluser
ENTRYPOINT ["/opt/hlingest/bin/python", "/sim_node.py"]
