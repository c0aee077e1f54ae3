# Build from the top of the repository: docker build -f deploy/Dockerfile -t stream-rp .
FROM python:3.11-slim-bookworm

COPY . /src
RUN pip install --no-cache-dir --constraint /src/constraints.txt /src \
    && rm -r /src \
    && useradd --uid 10001 --create-home --home-dir /var/lib/stream-rp stream-rp

USER 10001
WORKDIR /var/lib/stream-rp
ENV NUMBA_CACHE_DIR=/var/lib/stream-rp/kernels
ENTRYPOINT ["stream-rp"]
CMD ["--help"]
