// pybind11 conversions from the tuples that torch_subeig/_kernels/pointers.py makes.
#pragma once

#include <pybind11/pybind11.h>

#include <tuple>

#include "views.h"

namespace pybind11::detail {

template <> struct type_caster<subeig::Block> {
  PYBIND11_TYPE_CASTER(subeig::Block, const_name("Block"));
  bool load(handle source, bool) {
    using subeig::Index;
    auto [address, rows, cols, stride, itemsize] =
        source.cast<std::tuple<std::uintptr_t, Index, Index, Index, int>>();
    value = {reinterpret_cast<void *>(address), rows, cols, stride, itemsize};
    return true;
  }
};

template <> struct type_caster<subeig::Pattern> {
  PYBIND11_TYPE_CASTER(subeig::Pattern, const_name("Pattern"));
  bool load(handle source, bool) {
    auto [offsets, columns, rows] =
        source.cast<std::tuple<std::uintptr_t, std::uintptr_t, subeig::Index>>();
    value = {reinterpret_cast<const subeig::Index *>(offsets),
             reinterpret_cast<const std::int32_t *>(columns), rows};
    return true;
  }
};

} // namespace pybind11::detail
