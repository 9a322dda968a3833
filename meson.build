project(
  'hybridprox', 'c', 'fortran',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'fortran_std=f2008'],
)

py = import('python').find_installation(pure: false)
fortran = meson.get_compiler('fortran')

# No contraction to fused multiply-adds, so that results do not depend on the processor's.
# Callbacks have fixed signatures, and need not use every argument.
fortran_flags = fortran.get_supported_arguments(
  '-Wall', '-Wextra', '-Wno-unused-dummy-argument', '-ffp-contract=off',
  '-Wno-function-elimination',
  '-fno-trapping-math', '-fno-semantic-interposition',
)
if get_option('checked')
  fortran_flags += ['-g', '-fcheck=all', '-fcheck=no-array-temps', '-finit-real=snan']
endif

numpy_include = run_command(
  py, '-c', 'import numpy; print(numpy.get_include())', check: true,
).stdout().strip()
f2py_include = run_command(
  py, '-c', 'import numpy.f2py; print(numpy.f2py.get_include())', check: true,
).stdout().strip()

wrapper = custom_target(
  input: 'fortran/bindings/_core.pyf',
  output: '_coremodule.c',
  command: [py, '-m', 'numpy.f2py', '@INPUT@', '--quiet', '--build-dir', '@OUTDIR@'],
)
f2py_support = custom_target(
  output: 'fortranobject.c',
  command: [
    py, '-c', 'import shutil, sys; shutil.copy(*sys.argv[1:])',
    f2py_include / 'fortranobject.c', '@OUTPUT@',
  ],
)

subdir('fortran')
fortran_sources += files('hs_problems/divided.f90', 'hs_problems/hs_functions.f90')

custom_target(
  input: ['fortran/bindings/write_declarations.py', fortran_sources],
  output: '_declarations.py',
  command: [py, '@INPUT@'],
  capture: true,
  install: true,
  install_dir: py.get_install_dir() / 'hybridprox',
  install_tag: 'python-runtime',
)

py.extension_module(
  '_core',
  [fortran_sources, wrapper, f2py_support],
  c_args: ['-I' + numpy_include, '-I' + f2py_include, '-DNPY_NO_DEPRECATED_API=NPY_1_9_API_VERSION'],
  fortran_args: fortran_flags,
  dependencies: dependency('openmp', language: 'fortran'),
  link_language: 'fortran',
  override_options: ['b_lto=true'],
  subdir: 'hybridprox',
  install: true,
)

install_subdir(
  'src/hybridprox',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: [
    '__pycache__', '_commands/__pycache__', '_convex/__pycache__', '_files/__pycache__',
    '_methods/__pycache__', '_native/__pycache__', '_papers/__pycache__', '_problem/__pycache__',
    '_cvxpy/__pycache__',
    '_pyomo/__pycache__', '_stochastic/__pycache__', '_variational/__pycache__',
  ],
)
py.install_sources('hs_problems/catalogue.json', subdir: 'hybridprox')
