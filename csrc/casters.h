// pybind11 conversions from the tuples that torch_subeig/_kernels/pointers.py makes.
#pragma once

#include <pybind11/pybind11.h>

#include <tuple>
#include <vector>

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

template <> struct type_caster<subeig::Blocks> {
  PYBIND11_TYPE_CASTER(subeig::Blocks, const_name("Blocks"));
  bool load(handle source, bool) {
    for (const handle item : source)
      blocks_.push_back(item.cast<subeig::Block>());
    value = {blocks_.data(), blocks_.data() + blocks_.size()};
    return true;
  }

private:
  std::vector<subeig::Block> blocks_;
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

template <> struct type_caster<subeig::Slices> {
  PYBIND11_TYPE_CASTER(subeig::Slices, const_name("Slices"));
  bool load(handle source, bool) {
    using Address = std::uintptr_t;
    auto [rows, offsets, columns, count, paired, scattered] =
        source.cast<std::tuple<Address, Address, Address, subeig::Index, bool, bool>>();
    value = {reinterpret_cast<const std::int32_t *>(rows),
             reinterpret_cast<const subeig::Index *>(offsets),
             reinterpret_cast<std::int32_t *>(columns),
             count,
             paired,
             scattered};
    return true;
  }
};

template <> struct type_caster<subeig::Stack> {
  PYBIND11_TYPE_CASTER(subeig::Stack, const_name("Stack"));
  bool load(handle source, bool) {
    using subeig::Block;
    auto [members, entries, reflectors, scales, reduced, values] =
        source.cast<std::tuple<Block, Block, Block, Block, Block, Block>>();
    value = {members.elements<subeig::Stack::Member>(),
             members.rows - 1,
             entries,
             reflectors,
             scales.elements<double>(),
             reduced.data,
             values.elements<double>()};
    return true;
  }
};

template <> struct type_caster<subeig::WyState> {
  PYBIND11_TYPE_CASTER(subeig::WyState, const_name("WyState"));
  bool load(handle source, bool) {
    using Address = std::uintptr_t;
    auto [control, columns, log, sums, work, k] =
        source.cast<std::tuple<Address, Address, Address, Address, Address, subeig::Index>>();
    const auto at = [](Address address) { return reinterpret_cast<double *>(address); };
    value = {reinterpret_cast<subeig::WyControl *>(control),
             at(columns),
             at(log),
             at(sums),
             at(work),
             k};
    return true;
  }
};

} // namespace pybind11::detail
