// Runs a kernel one warp at a time, each up to the next barrier. ../ptx.py calls this.
#include <limits>
#include <sstream>

#include "arithmetic.h"
#include "transfers.h"

namespace {

// These are `_SPECIAL` in ../ptx.py.
enum SpecialRegister { kThread, kLane, kProgram };
constexpr size_t kEnded = std::numeric_limits<size_t>::max();

struct Instruction {
  enum Kind { kPlain, kJump, kBarrier } kind;
  Action action;
  size_t target;
  int guard;  // a register, or -1
  bool negated;
};
using Kernel = std::vector<Instruction>;

Mask lanes_that_run(const Instruction& instruction, const Warp& warp, Mask active) {
  if (instruction.guard < 0) return active;
  Mask flags = 0;
  for (int lane = 0; lane < kLanes; ++lane)
    flags |= (warp.get<Mask>(instruction.guard, lane) & 1) << lane;
  return active & (instruction.negated ? ~flags : flags);
}

// Returns the position of the barrier that the warp has reached, or kEnded. After a branch the
// lanes that are furthest behind go first, so that all meet again.
size_t run_to_barrier(const Kernel& kernel, Warp& warp) {
  while (true) {
    size_t at = *std::min_element(warp.next.begin(), warp.next.end()), others = kEnded;
    if (at == kEnded) return at;
    Mask active = 0;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (warp.next[lane] == at) active |= Mask{1} << lane;
      if (warp.next[lane] != at) others = std::min(others, warp.next[lane]);
    }
    for (; at < others && kernel[at].kind == Instruction::kPlain; ++at)
      kernel[at].action(warp, lanes_that_run(kernel[at], warp, active));
    for_each_lane(active, [&](int lane) { warp.next[lane] = at + (at < others); });
    if (at == others) continue;
    const Mask lanes = lanes_that_run(kernel[at], warp, active);
    if (kernel[at].kind == Instruction::kJump) {
      for_each_lane(lanes, [&](int lane) { warp.next[lane] = kernel[at].target; });
    } else {
      if (lanes != kAllLanes) throw std::runtime_error("part of a warp missed a barrier");
      return at;
    }
  }
}

void run_program(const Kernel& kernel, int program, std::vector<Warp>& warps, Memory& memory) {
  memory.begin_program();
  for (Warp& warp : warps) {
    warp.registers[kProgram].fill(program);
    warp.next.fill(0);
  }
  for (size_t reached = 0; reached != kEnded;) {
    memory.begin_phase();
    for (size_t w = 0; w < warps.size(); ++w) {
      memory.begin_warp(w);
      const size_t own = run_to_barrier(kernel, warps[w]);
      if (w && own != reached) throw std::runtime_error("warps wait at different barriers");
      reached = own;
    }
  }
}

}  // namespace

extern "C" {

void* new_kernel() { return new Kernel; }

// Appends an instruction, and says whether it is known. A jump's target comes as its offset.
bool append(void* kernel, const char* mnemonic, const int* operands, int count, int64_t offset,
            int guard, bool negated) {
  Line line{{}, {operands, operands + count}, offset};
  std::istringstream words(mnemonic);
  for (std::string word; std::getline(words, word, '.');)
    line.words.push_back(word.substr(0, word.find("::")));
  Instruction instruction{Instruction::kPlain, {}, kEnded, guard, negated};
  if (line.name() == "bra" || line.name() == "ret") {
    instruction.kind = Instruction::kJump;
    if (line.name() == "bra") instruction.target = offset;
  } else if (line.name() == "bar" && line.has("warp")) {
    instruction.action = collective([](Warp&) {});
  } else if (line.name() == "bar" && line.has("sync")) {
    instruction.kind = Instruction::kBarrier;
  } else {
    instruction.action = transfer(line);
    if (!instruction.action) instruction.action = arithmetic(line);
    if (!instruction.action) return false;
  }
  static_cast<Kernel*>(kernel)->push_back(instruction);
  return true;
}

// Returns the first fault, or null. `initial` has the value with which each register begins.
const char* launch(const void* kernel, const int* programs, int program_count, int threads,
                   int shared_bytes, const uint64_t* initial, int registers, Span* spans,
                   int span_count) {
  static std::string fault;
  Memory memory(spans, span_count, shared_bytes);
  std::vector<Warp> warps(threads / kLanes, {std::vector<Register>(registers), &memory, {}});
  for (size_t w = 0; w < warps.size(); ++w) {
    for (int k = 0; k < registers; ++k) warps[w].registers[k].fill(initial[k]);
    for (int lane = 0; lane < kLanes; ++lane) {
      warps[w].set(kThread, lane, w * kLanes + lane);
      warps[w].set(kLane, lane, lane);
    }
  }
  try {
    for (int k = 0; k < program_count; ++k)
      run_program(*static_cast<const Kernel*>(kernel), programs[k], warps, memory);
  } catch (const std::runtime_error& error) {
    return (fault = error.what()).c_str();
  }
  return nullptr;
}
}
