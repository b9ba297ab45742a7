# `make dist` on Debian's Python, and its wheel in a container without a compiler.
FROM hlingest-test/debian AS python
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv

FROM python AS dist
RUN apt-get install -y --no-install-recommends gcc libc6-dev make python3-dev
COPY Makefile MANIFEST.in README.md pyproject.toml setup.py /source/
COPY hlingest /source/hlingest
RUN make -C /source dist

FROM python
COPY --from=dist /source/dist /dist
COPY tests/requirements.txt /
RUN python3 -m venv /venv \
    && /venv/bin/pip install --no-cache-dir --only-binary :all: /dist/*.whl -r /requirements.txt
COPY pyproject.toml /checkout/
COPY fixtures /checkout/fixtures
COPY tests /checkout/tests
WORKDIR /checkout
