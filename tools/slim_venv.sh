#!/bin/sh
# Removes from an image's venv what nothing runs: slim_venv.sh VENV
set -eu
"$1/bin/pip" uninstall --quiet --yes setuptools
cd "$1"/lib/python3*/site-packages
find bids dask dipy distributed h5py matplotlib networkx nibabel nitransforms numba numpy pandas scipy skimage -type d -name tests -prune -exec rm -r {} +
find . -type f \( -name '*.c' -o -name '*.cpp' -o -name '*.h' -o -name '*.pyx' -o -name '*.pxd' -o -name '*.js.map' \) -delete
rm -r pydicom/data/test_files
find numpy pandas scipy matplotlib -name '*.pyi' -delete
find skimage/data -type f ! -name '*.py*' -delete
# DataLad speaks to S3 alone.
find botocore/data -mindepth 1 -maxdepth 1 -type d ! -name s3 ! -name sts ! -name 'sso*' -exec rm -r {} +
find llvmlite fontTools kiwisolver -name '*.so' -exec strip --strip-unneeded {} +
# A wheel cannot hold links, so GDCM's has each library under three names.
for library in _gdcm/lib*.so; do
    for copy in "$library".*; do
        if cmp -s "$library" "$copy"; then ln -sf "${library##*/}" "$copy"; fi
    done
done
