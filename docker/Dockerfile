# Build from the top of the checkout:
#   docker build -f docker/Dockerfile -t nmom-fem .
# To start from the FEniCS project's own image instead of conda-forge's DOLFINx, add:
#   --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=debian:trixie-slim
FROM docker.io/mambaorg/micromamba:2 AS micromamba
FROM ${BASE}

# /opt/nmom-env is made only where the base has no DOLFINx of its own.
ENV PATH=/opt/nmom-env/bin:$PATH

# The large layer comes first, so that a change to the package does not repeat it.
COPY --from=micromamba /bin/micromamba /opt/nmom-fem/bin/
COPY pins/mpich.txt /opt/nmom-fem/pins/
COPY scripts/conda.sh /opt/nmom-fem/scripts/
COPY docker/environment.yml docker/install_dolfinx.sh /opt/nmom-fem/docker/
RUN bash /opt/nmom-fem/docker/install_dolfinx.sh

COPY . /opt/nmom-fem/
RUN bash /opt/nmom-fem/docker/install_package.sh \
    && useradd --no-create-home --home-dir /tmp nmom \
    && install -d -m 1777 /data /var/cache/nmom-fem

# Nothing may need a home folder or a user name, since --user can give any uid.
ENV HOME=/tmp \
    XDG_CACHE_HOME=/var/cache/nmom-fem \
    MPLCONFIGDIR=/var/cache/nmom-fem/matplotlib

USER nmom
WORKDIR /data
RUN bash /opt/nmom-fem/docker/precompile.sh

CMD ["nmom-fem", "--help"]
