# The one description of the native build; setup.py drives it. Nothing here needs torch.
cmake_minimum_required(VERSION 3.24)
project(torch_subeig LANGUAGES CXX)

option(SUBEIG_CUDA "Add the _cuda module; needs nvcc, but no GPU" OFF)
option(SUBEIG_AVX512 "Add the AVX-512 kernels on x86" ON)
set(SUBEIG_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_INTERPROCEDURAL_OPTIMIZATION OFF) # it would mix code of different instruction sets

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

add_compile_options("$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-unknown-pragmas>")
if(SUBEIG_SANITIZE)
  add_compile_options(
    "$<$<COMPILE_LANGUAGE:CXX>:-fsanitize=${SUBEIG_SANITIZE};-fno-sanitize-recover=all;-O0;-g1>")
  add_link_options(-fsanitize=${SUBEIG_SANITIZE})
endif()

# GCC's libgomp is the runtime that torch loads on Linux, so the process holds one copy.
# Anywhere else a second OpenMP runtime can crash it, and the kernels run on one thread.
if(CMAKE_SYSTEM_NAME STREQUAL "Linux" AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  set(openmp -fopenmp)
else()
  set(openmp -fopenmp-simd)
endif()

pybind11_add_module(_cpu csrc/cpu/module.cpp)
target_compile_options(_cpu PRIVATE ${openmp})
target_link_options(_cpu PRIVATE ${openmp})
set_source_files_properties(csrc/cpu/extended.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=off)

function(add_instruction_set name)
  add_library(${name} OBJECT csrc/cpu/kernels.cpp csrc/cpu/extended.cpp)
  target_compile_definitions(${name} PRIVATE SUBEIG_ISA=${name})
  target_compile_options(${name} PRIVATE ${openmp} -ffp-contract=fast ${ARGN})
  target_link_libraries(_cpu PRIVATE ${name})
endfunction()

add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(_cpu PRIVATE SUBEIG_X86)
  add_instruction_set(avx2 -mavx2 -mfma)
  if(SUBEIG_AVX512)
    target_compile_definitions(_cpu PRIVATE SUBEIG_AVX512)
    add_instruction_set(avx512 -mavx512f -mavx512vl -mavx512dq -mavx512bw -mfma)
  endif()
endif()

if(SUBEIG_CUDA)
  # Machine code for each major architecture that this nvcc knows, and PTX for later ones.
  if(NOT DEFINED CMAKE_CUDA_ARCHITECTURES AND NOT DEFINED ENV{CUDAARCHS})
    set(CMAKE_CUDA_ARCHITECTURES all-major)
  endif()
  enable_language(CUDA)
  pybind11_add_module(_cuda csrc/cuda/module.cpp csrc/cuda/kernels.cu)
  # A static runtime cannot clash with the version that torch ships.
  set_target_properties(_cuda PROPERTIES CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static)
endif()
