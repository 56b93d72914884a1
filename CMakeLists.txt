cmake_minimum_required(VERSION 3.18...3.31)
project(tuflp_gpu LANGUAGES CXX)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# The longest to compile come first, so that all cores finish together.
set(vector_loops kernels/cpu/vector/avx512.cpp kernels/cpu/vector/avx2.cpp kernels/cpu/vector/portable.cpp)
file(GLOB scalar_code CONFIGURE_DEPENDS RELATIVE "${PROJECT_SOURCE_DIR}" kernels/cpu/*.cpp)
list(REMOVE_ITEM scalar_code kernels/cpu/module.cpp)

# A top-level module, so that it is still found when a checkout shadows the installed package.
nanobind_add_module(_tuflp_gpu_cpu NOMINSIZE ${vector_loops} ${scalar_code} kernels/cpu/module.cpp)

# An install waits for this build. So the small files are compiled as one, which reads their
# headers once, and the bindings, which do none of the work, are hardly optimised.
set_target_properties(_tuflp_gpu_cpu nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
set_source_files_properties(${vector_loops} kernels/cpu/module.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
set_source_files_properties(kernels/cpu/module.cpp PROPERTIES COMPILE_OPTIONS -O1)
target_compile_options(nanobind-static PRIVATE -O1)

target_include_directories(_tuflp_gpu_cpu PRIVATE kernels)
target_compile_features(_tuflp_gpu_cpu PRIVATE cxx_std_17)
target_link_libraries(_tuflp_gpu_cpu PRIVATE Threads::Threads)
# A fused multiply-add would round differently from NumPy and the GPU.
target_compile_options(_tuflp_gpu_cpu PRIVATE -ffp-contract=off -fno-trapping-math -fno-math-errno -fstrict-aliasing -Wall)

install(TARGETS _tuflp_gpu_cpu LIBRARY DESTINATION .)
