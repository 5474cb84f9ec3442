// The Python module torch_subeig._cuda.
#include "../casters.h"
#include "kernels.h"

PYBIND11_MODULE(_cuda, module) {
  namespace cuda = subeig::cuda;
  const pybind11::call_guard<pybind11::gil_scoped_release> unlocked;
  module.def("gram", &cuda::gram, unlocked);
  module.def("rotate", &cuda::rotate, unlocked);
  module.def("apply_h", &cuda::apply_h, unlocked);
  module.def("modified_lu", &cuda::modified_lu, unlocked);
  module.def("wy_step", &cuda::wy_step, unlocked);
  module.def("residual", &cuda::residual, unlocked);
  module.def("chebyshev_steps", &cuda::chebyshev_steps, unlocked);
  module.def("sparse_gradient", &cuda::sparse_gradient, unlocked);
  module.attr("widest_in_place") = cuda::kWidestInPlace;
  module.attr("hub_entries") = cuda::kHubEntries;
}
