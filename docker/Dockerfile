# Four targets: cpu, cuda, and a test stage for each. Build from the top of the checkout:
#   docker build -f docker/Dockerfile --target cuda -t discogpu:cuda .
# Each `pip install` names the checkout, which has no version to pin:
# hadolint global ignore=DL3013

# Any Debian image will do in which `python` is 3.11 or later and has venv.
ARG BASE=python:3.11.11-slim-bookworm

FROM ${BASE} AS cpu
RUN useradd --create-home --uid 1000 disco && chmod 755 /home/disco \
    && install -d -o disco /data /home/disco/source && install -d -m 1777 /cache
COPY docker/as-caller /usr/local/bin/
USER 1000
ENV PATH=/home/disco/venv/bin:$PATH
WORKDIR /home/disco/source
COPY --chown=1000 . .
RUN python -m venv ../venv && pip install --no-cache-dir ".[fast,plot]"
WORKDIR /data
ENTRYPOINT ["as-caller", "discogpu"]
CMD ["demo"]

# The extra brings the CUDA toolkit as wheels, and the NVIDIA runtime lends the host's driver.
FROM cpu AS cuda
ARG CUDA_EXTRA=cuda12
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility DISCOGPU_BACKEND=cupy
RUN pip install --no-cache-dir "/home/disco/source[${CUDA_EXTRA}]"
CMD ["doctor", "--backend", "cupy"]

FROM cpu AS cpu-test
WORKDIR /home/disco/source
RUN pip install --no-cache-dir ".[test]"
ENTRYPOINT ["python", "-m", "pytest", "-p", "no:cacheprovider"]
CMD ["-n", "2"]

# A build sees no GPU, so the tests run when the container starts.
FROM cuda AS cuda-test
WORKDIR /home/disco/source
RUN pip install --no-cache-dir ".[test]"
ENTRYPOINT ["python", "-m", "pytest", "-p", "no:cacheprovider"]
CMD ["--backend", "cupy"]
