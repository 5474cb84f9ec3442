// All that the kernels take from CUDA itself. The tests' emulator stands in for this file.
#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "kernels.h"

#define SUBEIG_SHARED(Type, name, count) __shared__ Type name[count]

namespace subeig::cuda {

template <class... Parameters, class... Arguments>
void launch(void (*kernel)(Parameters...), dim3 grid, int threads, Stream stream,
            Arguments... arguments) {
  kernel<<<grid, threads, 0, reinterpret_cast<cudaStream_t>(stream)>>>(arguments...);
  if (const cudaError_t error = cudaGetLastError(); error != cudaSuccess)
    throw std::runtime_error(std::string("CUDA launch failed: ") + cudaGetErrorString(error));
}

} // namespace subeig::cuda
