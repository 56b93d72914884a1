cmake_minimum_required(VERSION 3.18...3.31)
project(tuflp_gpu LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# A top-level module, so that it is still found when a checkout shadows the installed package.
nanobind_add_module(_tuflp_gpu_cpu NOMINSIZE
  kernels/cpu/module.cpp
  kernels/cpu/evaluate.cpp
  kernels/cpu/propose.cpp
  kernels/cpu/relax.cpp
  kernels/cpu/scan.cpp
  kernels/cpu/sort.cpp)
target_include_directories(_tuflp_gpu_cpu PRIVATE kernels)
target_compile_features(_tuflp_gpu_cpu PRIVATE cxx_std_17)
target_link_libraries(_tuflp_gpu_cpu PRIVATE Threads::Threads)
# A fused multiply-add would round differently from NumPy and the GPU.
target_compile_options(_tuflp_gpu_cpu PRIVATE -ffp-contract=off -fno-trapping-math -fno-math-errno -fstrict-aliasing -Wall)

install(TARGETS _tuflp_gpu_cpu LIBRARY DESTINATION .)
