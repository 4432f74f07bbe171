# The image of frozen.yaml. The store itself is the build's context, since .dockerignore keeps it out of the checkout's:
#   docker build -f docker/kubernetes/frozen.Dockerfile -t stream-icp-with-store:1 store
FROM stream-icp:0.1.0
COPY --chown=10001:10001 . /data/store
