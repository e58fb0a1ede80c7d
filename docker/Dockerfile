# From the top of the checkout:
#   docker build -f docker/Dockerfile -t femda .
#   docker run --rm --shm-size 1g -u "$(id -u):$(id -g)" -v "$PWD:/work" femda mpirun -n 2 femda run fin

# DOLFINx 0.9 and all other dependencies, from Debian. The Makefile's container route stops at this stage.
FROM debian:trixie-slim AS stack
COPY docker/packages.txt /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive xargs -a /tmp/packages.txt apt-get install -y --no-install-recommends \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* /tmp/packages.txt
# Open MPI refuses root, and more ranks than cores, unless told otherwise.
ENV LANG=C.UTF-8 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

FROM stack
# Any user may write to the home folder, so that compiled forms have a cache under `docker run --user` too.
RUN useradd --create-home --uid 1000 femda \
    && chmod 1777 /home/femda \
    && install -d -o femda -g femda /work \
    && python3 -m venv --system-site-packages /opt/femda
ENV HOME=/home/femda PATH=/opt/femda/bin:/usr/local/bin:/usr/bin:/bin

# A change to the source repeats only these steps, and they download nothing.
COPY . /tmp/femda
RUN pip install --no-cache-dir --no-index --no-build-isolation /tmp/femda && rm -rf /tmp/femda

USER femda
WORKDIR /work
CMD ["femda", "--help"]
