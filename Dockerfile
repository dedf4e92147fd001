ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
# Debian withdraws superseded versions, so its packages are pinned by the release alone.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git netbase python3 \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
# A certificate bundle, for a network that inspects TLS.
ARG PIP_CERT
# Fetched from TemplateFlow where there is a network. The offline template is always there.
ARG TEMPLATES="MNI152NLin2009cAsym MNI152NLin6Asym"
COPY requirements.txt pyproject.toml README.md LICENSE /source/
COPY bidsapp /source/bidsapp
COPY plugins /source/plugins
# hadolint ignore=DL3008,SC2086
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/bayesbold \
    && /opt/bayesbold/bin/pip install --no-cache-dir --constraint /source/requirements.txt "/source[datalad,cluster]" \
    && TEMPLATEFLOW_HOME=/opt/bayesbold/templateflow /opt/bayesbold/bin/python -c \
        "import sys, templateflow; from bayesbold.space.templates import find_template; [print(find_template(name)) for name in sys.argv[1:]]" \
        ${TEMPLATES} \
    && chmod -R a+rX /opt/bayesbold

FROM runtime
COPY --from=build /opt/bayesbold /opt/bayesbold
# No compiled kernel ships in the image: each is built for the CPU that runs it, and cached under that CPU's name.
ENV PATH=/opt/bayesbold/bin:/usr/local/bin:/usr/bin:/bin \
    LANG=C.UTF-8 \
    PYTHONNOUSERSITE=1 \
    TEMPLATEFLOW_HOME=/opt/bayesbold/templateflow \
    TEMPLATEFLOW_AUTOUPDATE=0
LABEL org.opencontainers.image.title="BayesBOLD" \
      org.opencontainers.image.description="Bayesian analysis of task fMRI" \
      org.opencontainers.image.licenses="Apache-2.0"
USER 65534:65534
ENTRYPOINT ["/opt/bayesbold/bin/bayesbold"]
