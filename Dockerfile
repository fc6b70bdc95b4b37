FROM python:3.11-slim AS source
RUN apt-get update && apt-get install --yes --no-install-recommends g++
WORKDIR /src
COPY pyproject.toml CMakeLists.txt twins.py README.md constraints.txt ./
COPY service service
COPY training training
COPY models models
RUN FEWBIT_REQUIRE_KERNELS=1 pip wheel --no-cache-dir --no-deps --wheel-dir /wheels .

FROM python:3.11-slim AS base
ENV ORT_DISABLE_TELEMETRY=1 PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1
RUN useradd --uid 10001 --create-home fewbit
COPY --from=source /wheels /wheels
RUN pip install /wheels/*.whl
# A home is closed to other users, and compose runs training as the host's.
RUN install --directory --mode 1777 /work
WORKDIR /work

FROM base AS training
COPY constraints.txt .
RUN pip install --constraint constraints.txt --extra-index-url https://download.pytorch.org/whl/cpu \
    "$(echo /wheels/*.whl)[training]"
USER 10001
ENTRYPOINT ["fewbit-rx"]

FROM base AS load
RUN pip install "$(echo /wheels/*.whl)[load]"
COPY tests/load/locustfile.py .
USER 10001
ENTRYPOINT ["locust"]

# The last stage is the default target.
FROM base AS service
ENV FEWBIT_HOST=0.0.0.0 FEWBIT_PORT=8000
COPY deploy/healthcheck.py /opt/
USER 10001
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=15s \
    CMD ["python", "/opt/healthcheck.py"]
ENTRYPOINT ["fewbit-rx"]
CMD ["serve"]
