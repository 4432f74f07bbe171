# From the repository's root: docker build -f docker/Dockerfile -t stream-icp:0.1.0 .
FROM python:3.11-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY stream_icp stream_icp
COPY connectors connectors
COPY docker/trim.py trim.py
# Only the HTML report draws charts.
RUN python -m venv --without-pip /opt/venv \
 && python -m pip --python /opt/venv/bin/python install --no-cache-dir --no-compile ".[fast,registry,serve]" \
 && python -m pip --python /opt/venv/bin/python uninstall --yes matplotlib contourpy fonttools kiwisolver pillow \
 && /opt/venv/bin/python -I trim.py

FROM python:3.11-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp stream-icp \
 && install -d -o 10001 -g 10001 -m 0750 /data
COPY --from=build /opt/venv /opt/venv
COPY docker/generate.py /opt/generate.py
ENV PATH=/opt/venv/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /data
EXPOSE 8470 9464
ENTRYPOINT ["stream-icp"]
CMD ["--help"]
