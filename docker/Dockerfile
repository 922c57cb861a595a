# Build from the top of the checkout:
#   docker build -f docker/Dockerfile -t nmom-fem .
# On ARM, or to use the FEniCS project's own build of DOLFINx, add:
#   --build-arg BASE=dolfinx/dolfinx:v0.11.0
ARG BASE=debian:trixie-slim
FROM ${BASE}

# /opt/venv is made only where the base has no DOLFINx of its own.
ENV PATH=/opt/venv/bin:$PATH

# The large layer comes first, so that a change to the package does not repeat it.
COPY requirements.txt docker/install_dolfinx.sh /opt/nmom-fem/
RUN bash /opt/nmom-fem/install_dolfinx.sh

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
