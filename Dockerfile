FROM python:3.11-slim

# --build-arg EXTRAS= leaves out TensorFlow, which only `train` jobs need.
ARG EXTRAS=[train]

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src${EXTRAS}" \
    && rm -r /src \
    && useradd --create-home --uid 10001 glycast \
    && install -d -o glycast -m 700 /data

USER glycast
WORKDIR /home/glycast
ENV GLYCAST_DATA_DIR=/data NUMBA_CACHE_DIR=/home/glycast/.cache/numba PYTHONUNBUFFERED=1
EXPOSE 8000

# The first start compiles the numerical kernels.
HEALTHCHECK --interval=15s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz', timeout=4)"]

ENTRYPOINT ["glycast"]
CMD ["serve", "--host", "0.0.0.0"]
