// All that the kernels take from CUDA itself. The tests' emulator stands in for this file.
#pragma once

#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

#include "kernels.h"

#define SUBEIG_SHARED(Type, name, count) __shared__ __align__(16) Type name[count]
// The doubles that the launch has asked for.
#define SUBEIG_SHARED_BY_LAUNCH(name) extern __shared__ double name[]

namespace subeig::cuda {

inline void require(cudaError_t error) {
  if (error != cudaSuccess)
    throw std::runtime_error(std::string("CUDA launch failed: ") + cudaGetErrorString(error));
}

// The bytes of shared memory that one block can have on the current device.
inline Index most_shared_bytes() {
  int device, bytes;
  require(cudaGetDevice(&device));
  require(cudaDeviceGetAttribute(&bytes, cudaDevAttrMaxSharedMemoryPerBlockOptin, device));
  return bytes;
}

template <class... Parameters, class... Arguments>
void launch_sharing(void (*kernel)(Parameters...), dim3 grid, int threads, Index doubles,
                    Stream stream, Arguments... arguments) {
  if (doubles) // always the same limit, so that threads cannot lower one another's
    require(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                 int(most_shared_bytes() - kMostDeclaredBytes)));
  kernel<<<grid, threads, doubles * sizeof(double), reinterpret_cast<cudaStream_t>(stream)>>>(
      arguments...);
  require(cudaGetLastError());
}

} // namespace subeig::cuda
