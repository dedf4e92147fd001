ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
# Debian withdraws superseded versions, so its packages are pinned by the release alone.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git netbase python3 \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /usr/share/locale /usr/share/man

FROM runtime AS build
# A certificate bundle, for a network that inspects TLS.
ARG PIP_CERT
# Fetched from TemplateFlow where there is a network. The offline template is always there.
ARG TEMPLATES="MNI152NLin2009cAsym MNI152NLin6Asym"
# Compiled for each of these that the building CPU can run. A job takes the highest that its own CPU can.
ARG LEVELS="x86-64-v2 x86-64-v3 x86-64-v4"
# The models whose kernels are compiled. Empty takes all of them.
ARG MODELS=""
COPY requirements.txt pyproject.toml README.md LICENSE tools/rehearse.py tools/ship_kernels.py tools/slim_venv.sh /source/
COPY bidsapp /source/bidsapp
COPY plugins /source/plugins
# hadolint ignore=DL3008,SC2086
RUN apt-get update \
    && apt-get install --yes --no-install-recommends binutils python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/bayesbold \
    && /opt/bayesbold/bin/pip install --no-cache-dir --no-compile --constraint /source/requirements.txt "/source[datalad,cluster,dicom]" \
    && /source/slim_venv.sh /opt/bayesbold \
    && /opt/bayesbold/bin/python -m compileall -qq -j 0 /opt/bayesbold/lib \
    && /opt/bayesbold/bin/python /source/ship_kernels.py /opt/bayesbold/kernels --levels ${LEVELS} --models ${MODELS} \
    && TEMPLATEFLOW_HOME=/opt/bayesbold/templateflow /opt/bayesbold/bin/python -c \
        "import sys, templateflow; from bayesbold.space import atlases, templates; [print(templates.find_template(name), atlases.find_atlas(name)) for name in sys.argv[1:]]" \
        ${TEMPLATES} \
    && chmod -R a+rX /opt/bayesbold

FROM runtime
COPY --from=build /opt/bayesbold /opt/bayesbold
ENV PATH=/opt/bayesbold/bin:/usr/local/bin:/usr/bin:/bin \
    BAYESBOLD_KERNELS=/opt/bayesbold/kernels \
    LANG=C.UTF-8 \
    PYTHONNOUSERSITE=1 \
    TEMPLATEFLOW_HOME=/opt/bayesbold/templateflow \
    TEMPLATEFLOW_AUTOUPDATE=0
LABEL org.opencontainers.image.title="BayesBOLD" \
      org.opencontainers.image.description="Bayesian analysis of task fMRI" \
      org.opencontainers.image.licenses="Apache-2.0"
USER 65534:65534
ENTRYPOINT ["/opt/bayesbold/bin/bayesbold"]
