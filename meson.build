project(
  'mivque',
  'c',
  'cython',
  license: 'BSD-3-Clause',
  meson_version: '>=1.3.0',
  default_options: ['buildtype=release', 'c_std=c11'],
)

if host_machine.endian() != 'little'
  error('mivque needs a little-endian processor: see src/mivque/_kernels/blas.pyx')
endif

py = import('python').find_installation(pure: false)

subdir('src/mivque/_kernels')

install_subdir(
  'src/mivque',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['_kernels', '__pycache__'],
)
