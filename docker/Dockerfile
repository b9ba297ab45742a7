# Any image with apt-get whose python3 is 3.11 or later.
ARG BASE=debian:trixie-slim

FROM ${BASE} AS python
LABEL project=hlingest
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev python3-dev python3-venv
# Such as [remote], to archive to S3.
ARG EXTRAS=
COPY MANIFEST.in README.md pyproject.toml setup.py /source/
COPY hlingest /source/hlingest
RUN python3 -m venv /opt/hlingest \
    && /opt/hlingest/bin/pip install --no-cache-dir "/source${EXTRAS}" \
    && /opt/hlingest/bin/python -I -c "import hlingest.native.core"

FROM python
COPY --from=build /opt/hlingest /opt/hlingest
# 10000 is the node's user in the official image. New volumes take these folders' owner.
RUN install -d -o 10000 -g 10000 /var/lib/hlingest /var/cache/hlingest /var/lib/hlingest-archive
USER 10000:10000
ENV PATH=/opt/hlingest/bin:$PATH
HEALTHCHECK --interval=10s --start-period=60s CMD ["python", "-c", \
    "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8052/readyz', timeout=5)"]
ENTRYPOINT ["hlingest"]
CMD ["run"]
