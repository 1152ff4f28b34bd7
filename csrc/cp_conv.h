// A 2-D convolution in CP form, on channels-last images: a pointwise stage that reduces the
// channels to components, a depthwise one, and a pointwise one that expands the components to the
// outputs. `cp_conv2d` in torch_genten/kernels/plain/convolution.py defines it.
//
// Rows of pixels are numbered through the whole batch. However the work is shared, each sum has the
// same terms in the same order, so the result does not depend on the number of threads.
#pragma once

#include <cstring>
#include <memory>

#include "loops.h"
#include "memory.h"
#include "parallel.h"

namespace genten {

struct CpConv {
  int64_t images;
  ConvAxis down, across;
  Matrix<const float> input;   // pixels x input channels
  Matrix<const float> reduce;  // input channels x rank
  const float* taps;           // kernel rows x kernel columns x rank
  Matrix<const float> expand;  // rank x output channels
  const float* bias;           // or null
  Matrix<float> out;           // pixels x output channels

  int64_t rank() const { return reduce.columns; }
  // Components are padded to cache lines.
  int64_t pitch() const { return round_up(rank(), kCacheLine / sizeof(float)); }

  // The input rows from the first to the last that these output rows may read.
  Range rows_read_by(Range rows) const {
    const auto input_row = [&](int64_t row, int64_t tap, int64_t offset) {
      const int64_t position = down.position(row % down.outputs, tap) + offset;
      return row / down.outputs * down.length + std::clamp<int64_t>(position, 0, down.length);
    };
    return {input_row(rows.begin, 0, 0), input_row(rows.end - 1, down.taps - 1, 1)};
  }
};

// The pixels in a band of output rows, roughly. There must be enough to be worth a pass over the
// weights, and few enough that their components stay in a core's cache.
constexpr int64_t kBandPixels = 192;
// In `convolve_in_bands`, neighbouring threads both compute the first stage for the input rows at
// their common edge. So it is used only if each thread has this many rows for each such row.
constexpr int64_t kRowsPerSharedRow = 3;

// Returns room for `size` floats. The calling thread keeps it for the next layer unless it is
// large, since touching new pages in each call would add a third to the time of a small layer.
inline std::shared_ptr<Scratch<float>> reused_scratch(int64_t size) {
  constexpr int64_t kMostKept = (32 << 20) / sizeof(float);
  thread_local std::shared_ptr<Scratch<float>> kept;
  thread_local int64_t kept_size = 0;
  if (size > kMostKept) return std::make_shared<Scratch<float>>(1, size);
  if (size > kept_size) {
    kept = std::make_shared<Scratch<float>>(1, size);
    kept_size = size;
  }
  return kept;
}

// The product that writes the components of some input rows to `components`.
inline MatrixProduct reduction(const CpConv& conv, Range rows, float* components) {
  const int64_t pixels = rows.size() * conv.across.length;
  const float* first = conv.input.row(rows.begin * conv.across.length);
  return {{first, pixels, conv.input.columns, conv.input.pitch},
          conv.reduce,
          nullptr,
          {components, pixels, conv.rank(), conv.pitch()}};
}

// The product that makes some output rows from their `filtered` components.
inline MatrixProduct expansion(const CpConv& conv, Range rows, const float* filtered) {
  const int64_t pixels = rows.size() * conv.across.outputs;
  float* first = conv.out.row(rows.begin * conv.across.outputs);
  return {{filtered, pixels, conv.rank(), conv.pitch()},
          conv.expand,
          conv.bias,
          {first, pixels, conv.out.columns, conv.out.pitch}};
}

// Filters some output rows. `components` are those of the input, from `first_input_row` on.
inline void filter_rows(const Loops& loops, const CpConv& conv, Range rows, const float* components,
                        int64_t first_input_row, float* filtered) {
  for (int64_t row = rows.begin; row < rows.end; ++row) {
    const int64_t image = row / conv.down.outputs, output = row % conv.down.outputs;
    const Range inside = conv.down.taps_inside(output);
    DepthwiseRow work{};
    work.across = conv.across;
    work.kernel_rows = inside.size();
    work.dilation = conv.down.dilation;
    work.rank = conv.rank();
    work.pitch = conv.pitch();
    work.out = filtered + (row - rows.begin) * conv.across.outputs * work.pitch;
    if (inside.size() > 0) {
      const int64_t top = image * conv.down.length + conv.down.position(output, inside.begin);
      work.input = components + (top - first_input_row) * conv.across.length * work.pitch;
      work.taps = conv.taps + inside.begin * conv.across.taps * work.rank;
    }
    loops.filter_row(work);
  }
}

// Zeroes the padding after each pixel's components. The first stage does not write it, but the
// depthwise stage reads whole vectors.
inline void clear_padding(const CpConv& conv, float* components, int64_t pixels) {
  if (conv.rank() < conv.pitch())
    clear_rows(components + conv.rank(), conv.pitch(), pixels, conv.pitch() - conv.rank());
}

// Each thread takes its rows through all three stages, a band at a time.
inline void convolve_in_bands(const Loops& loops, const CpConv& conv, int pieces) {
  const int64_t rows = conv.images * conv.down.outputs;
  const int64_t longest_share = divide_up(rows, pieces);
  const int64_t bands = std::max<int64_t>(longest_share * conv.across.outputs / kBandPixels, 1);
  const int64_t band_rows = divide_up(longest_share, bands);
  int64_t most_read = 0;
  for (int piece = 0; piece < pieces; ++piece) {
    for_each_block(share(rows, piece, pieces), band_rows, [&](Range band) {
      most_read = std::max(most_read, conv.rows_read_by(band).size());
    });
  }
  const int64_t row_size = conv.across.length * conv.pitch();
  const int64_t piece_size = most_read * row_size + band_rows * conv.across.outputs * conv.pitch();
  const auto scratch = reused_scratch(pieces * piece_size);

  for_each_piece(pieces, [&](int piece) {
    float* const components = scratch->part(0) + piece * piece_size;
    float* const filtered = components + most_read * row_size;
    clear_padding(conv, components, most_read * conv.across.length);
    Range held{0, 0};
    for_each_block(share(rows, piece, pieces), band_rows, [&](Range band) {
      const Range read = conv.rows_read_by(band);
      // The previous band's last input rows are this band's first, so their components are reused.
      const int64_t kept = std::max<int64_t>(held.end - read.begin, 0);
      if (kept > 0) {
        const float* first_kept = components + (read.begin - held.begin) * row_size;
        std::memmove(components, first_kept, kept * row_size * sizeof(float));
      }
      loops.multiply(reduction(conv, {read.begin + kept, read.end}, components + kept * row_size));
      held = read;
      filter_rows(loops, conv, band, components, read.begin, filtered);
      loops.multiply(expansion(conv, band, filtered));
    });
  });
}

// Shares a matrix product among threads. It is split by columns as far as there are enough, so that
// each weight is read by one thread only, and then by rows.
inline void multiply_together(const Loops& loops, const MatrixProduct& whole, int threads) {
  constexpr int64_t kLeastColumns = 48, kLine = kCacheLine / sizeof(float);
  int column_pieces = threads;
  while (column_pieces > 1 &&
         (threads % column_pieces || column_pieces * kLeastColumns > whole.out.columns))
    --column_pieces;
  for_each_piece(threads, [&](int piece) {
    const Range rows = share(whole.out.rows, piece / column_pieces, threads / column_pieces);
    const Range lines =
        share(divide_up(whole.out.columns, kLine), piece % column_pieces, column_pieces);
    const int64_t first = lines.begin * kLine;
    const int64_t columns = std::min(lines.end * kLine, whole.out.columns) - first;
    if (rows.size() == 0) return;
    loops.multiply({{whole.left.row(rows.begin), rows.size(), whole.left.columns, whole.left.pitch},
                    {whole.right.data + first, whole.right.rows, columns, whole.right.pitch},
                    whole.bias ? whole.bias + first : nullptr,
                    {whole.out.row(rows.begin) + first, rows.size(), columns, whole.out.pitch}});
  });
}

// All threads share each stage in turn. The components then pass between the cores' caches, which
// is slow, so this is only for inputs with too few rows for `convolve_in_bands`.
inline void convolve_in_stages(const Loops& loops, const CpConv& conv, int pieces) {
  const Range input_rows{0, conv.images * conv.down.length};
  const Range rows{0, conv.images * conv.down.outputs};
  const int64_t row_size = conv.across.outputs * conv.pitch();
  const auto scratch = reused_scratch((conv.input.rows + conv.out.rows) * conv.pitch());
  float* const components = scratch->part(0);
  float* const filtered = components + conv.input.rows * conv.pitch();
  clear_padding(conv, components, conv.input.rows);
  multiply_together(loops, reduction(conv, input_rows, components), pieces);
  for_each_share(pieces, rows.size(), [&](Range own) {
    filter_rows(loops, conv, own, components, 0, filtered + own.begin * row_size);
  });
  multiply_together(loops, expansion(conv, rows, filtered), pieces);
}

inline void cp_conv(const Cpu& cpu, const CpConv& conv) {
  // A multiply-add from registers is far cheaper than the elements of work that `kGrain` counts.
  constexpr int64_t kMultiplyAddsPerElement = 8;
  const int64_t work = conv.rank() * (conv.input.columns + conv.out.columns);
  const int pieces = count_pieces(cpu.threads, conv.out.rows, work / kMultiplyAddsPerElement);
  const int64_t rows_each = conv.images * conv.down.outputs / pieces;
  const int64_t shared_rows = (conv.down.taps - 1) * conv.down.dilation;
  const bool has_many_rows = rows_each >= kRowsPerSharedRow * shared_rows &&
                             rows_each * conv.across.outputs >= kBandPixels / 2;
  if (pieces == 1 || has_many_rows) return convolve_in_bands(cpu.loops, conv, pieces);
  convolve_in_stages(cpu.loops, conv, pieces);
}

}  // namespace genten
