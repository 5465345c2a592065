# An image for a cluster's nodes. It has never been built.
#   docker build -t gdro:cpu .
#   docker build -t gdro:gpu --build-arg TORCH_INDEX=https://pypi.org/simple .
# torch's GPU wheels bring their own CUDA, so both start from Ray's small image.
FROM rayproject/ray:2.61.0-py311-cpu
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
# Kubernetes and `docker run --gpus` say which GPUs a container sees, so the image does not.
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility

COPY constraints.txt /tmp/constraints.txt
RUN pip install --no-cache-dir --index-url "$TORCH_INDEX" "$(grep '^torch==' /tmp/constraints.txt)"

COPY --chown=ray pyproject.toml README.md LICENSE /tmp/source/
COPY --chown=ray gdro_dist /tmp/source/gdro_dist
COPY --chown=ray configs /tmp/source/configs
RUN pip install --no-cache-dir -c /tmp/constraints.txt /tmp/source
