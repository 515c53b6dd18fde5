// Run a CUDA grid on one CPU thread: a block at a time, and each of its threads as a fiber that
// keeps going until it has to meet others. The order in which the fibers take turns is selectable.
//
// A kernel compiled with -fsanitize=thread reports every load and store to the hooks at the end,
// which find data races whatever the order. Only __syncwarp and __syncthreads order memory.

#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <unordered_map>
#include <vector>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "device.h"

constexpr int WARP = 32, MAX_THREADS = 1024, SHARED_BYTES = 48 * 1024, STACK_BYTES = 32 * 1024;

Index threadIdx, blockIdx, blockDim, gridDim;
alignas(16) char shared_memory[2 * SHARED_BYTES];  // What a launch does not ask for is poisoned.

extern "C" {
[[gnu::weak]] void __asan_poison_memory_region(const void*, std::size_t);
[[gnu::weak]] void __asan_unpoison_memory_region(const void*, std::size_t);
}

struct Launch {
    int blocks, width, height, shared_bytes;
    int order;            // 0: ascending, 1: descending; otherwise a seed for shuffling
    int removed_barrier;  // or -1
    int flush_denormals;
    int finds_races;  // Otherwise the hooks only count.
};

namespace emulator {
namespace {

using Place = void* [5];

struct Thread {
    Place place;
    enum { READY, WAITING, DONE } state;
    Meeting kind;
    unsigned lanes;
    std::uint64_t value, result;
    int distance;
    long synced_with[WARP];  // When it last passed a barrier with each lane of its warp.
};

struct Access {
    int block = -1, thread = 0;
    long time = 0;
};

struct Cell {
    Access write;
    std::vector<Access> reads;  // Since that write.
};

Launch launch;
void (*run_thread)(void**);
void** arguments;
const char* error;
Place scheduler;
Thread threads[MAX_THREADS];
alignas(16) char stacks[MAX_THREADS][STACK_BYTES];
int count, current, arrivals[MAX_THREADS + 1];
long now, block_synced, traffic;
std::unordered_map<const void*, Cell> shared_cells, global_cells;

// These builtins switch stacks without the system call that swapcontext makes.
[[gnu::noipa]] void jump(Place to) { __builtin_longjmp(to, 1); }

[[gnu::noipa]] void transfer(Place from, Place to) {
    if (!__builtin_setjmp(from)) jump(to);
}

void fail(const char* why) {
    error = why;
    jump(scheduler);
}

void fiber() {
    for (;;) {
        transfer(threads[current].place, scheduler);
        run_thread(arguments);
        threads[current].state = Thread::DONE;
    }
}

[[gnu::noipa]] void spawn() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[current], 0, STACK_BYTES};
    makecontext(&context, fiber, 0);
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

template <class Visit>
void for_members(const Thread& self, Visit visit) {
    if (self.kind >= SYNC_BLOCK)
        for (int i = 0; i < count; ++i) visit(i);
    else
        for (unsigned rest = self.lanes; rest; rest &= rest - 1)
            visit(current / WARP * WARP + __builtin_ctz(rest));
}

// End the meeting at which `self` is the last to arrive.
void release(const Thread& self) {
    std::uint64_t any = 0;
    for_members(self, [&](int i) {
        const Thread& other = threads[i];
        if (other.state != Thread::WAITING || other.kind != self.kind || other.lanes != self.lanes)
            fail("divergence: threads meet at different operations");
        any |= other.value;
    });
    ++now;
    if (self.kind >= SYNC_BLOCK) block_synced = now;
    for_members(self, [&](int i) {
        Thread& other = threads[i];
        const int partner = i ^ other.distance;
        if (self.kind == SHUFFLE && (other.distance >= WARP || !(self.lanes >> partner % WARP & 1)))
            fail("a shuffle reads a lane outside its mask");
        if (self.kind == SYNC_WARP)
            for_members(self, [&](int j) { other.synced_with[j % WARP] = now; });
        other.result = self.kind == SHUFFLE ? threads[partner].value : any;
        other.state = Thread::READY;
    });
}

void run_block(std::vector<int>& turns, std::minstd_rand& random) {
    std::memset(shared_memory, 0xff, launch.shared_bytes);  // NaN, in either type.
    std::fill_n(arrivals, MAX_THREADS + 1, 0);
    shared_cells.clear();
    for (int i = 0; i < count; ++i) threads[i].state = Thread::READY;
    for (int left = count; left && !error;) {
        if (launch.order > 1) std::shuffle(turns.begin(), turns.end(), random);
        bool stuck = true;
        for (int i : turns) {
            if (error || threads[i].state != Thread::READY) continue;
            current = i, stuck = false;
            threadIdx = {unsigned(i % launch.width), unsigned(i / launch.width)};
            transfer(scheduler, threads[i].place);
            left -= threads[i].state == Thread::DONE;
        }
        if (stuck) error = "deadlock: threads wait for one that will not come";
    }
}

bool precedes(const Access& earlier) {
    if (earlier.block != int(blockIdx.x)) return earlier.block < 0;
    if (earlier.thread == current || block_synced > earlier.time) return true;
    return earlier.thread / WARP == current / WARP &&
           threads[current].synced_with[earlier.thread % WARP] > earlier.time;
}

template <class Region>
bool within(const void* address, const Region& region) {
    return std::uintptr_t(address) - std::uintptr_t(&region) < sizeof(region);
}

void check(const void* address, bool shared, bool writes) {
    Cell& cell = (shared ? shared_cells : global_cells)[address];
    const Access access{int(blockIdx.x), current, now};
    if (!precedes(cell.write)) fail("data race: no barrier since another thread's write");
    if (writes) {
        if (!std::all_of(cell.reads.begin(), cell.reads.end(), precedes))
            fail("data race: no barrier since another thread's read");
        cell = {access, {}};
    } else {
        if (shared && cell.write.block < 0) fail("shared memory is read before it is written");
        cell.reads.push_back(access);
    }
}

void touch(const char* address, std::size_t bytes, bool writes) {
    for (const Index* index : {&threadIdx, &blockIdx, &blockDim, &gridDim})
        if (within(address, *index)) return;
    if (within(address, stacks)) return;
    const bool shared = within(address, shared_memory);
    if (!shared) traffic += bytes;
    while (launch.finds_races && bytes--) check(address++, shared, writes);
}

}  // namespace

long long ticks() { return now; }

bool keeps(int barrier) { return barrier != launch.removed_barrier; }

std::uint64_t meet(Meeting kind, unsigned lanes, std::uint64_t value, int distance) {
    Thread& self = threads[current];
    const bool whole = kind >= SYNC_BLOCK;
    if (!whole && !(lanes >> current % WARP & 1)) fail("a thread is missing from its own mask");
    self.state = Thread::WAITING;
    self.kind = kind, self.lanes = lanes, self.value = value, self.distance = distance;
    int& arrived = arrivals[whole ? MAX_THREADS : current / WARP * WARP + __builtin_ctz(lanes)];
    if (++arrived == (whole ? count : __builtin_popcount(lanes))) {
        arrived = 0;
        release(self);
    }
    transfer(self.place, scheduler);
    return self.result;
}

// Returns what went wrong, or null.
extern "C" const char* launch_grid(const Launch* given, void (*entry)(void**), void** pointers) {
    run_thread = entry, traffic = 0;
    launch = *given, arguments = pointers, error = nullptr, count = launch.width * launch.height;
    if (launch.blocks < 1 || count < 1 || count > MAX_THREADS || launch.shared_bytes > SHARED_BYTES)
        return "invalid launch configuration";
    gridDim = {unsigned(launch.blocks), 1};
    blockDim = {unsigned(launch.width), unsigned(launch.height)};
    if (__asan_poison_memory_region) {
        __asan_poison_memory_region(shared_memory, sizeof(shared_memory));
        __asan_unpoison_memory_region(shared_memory, launch.shared_bytes);
    }
#ifdef __x86_64__
    const unsigned mode = _mm_getcsr();
    if (launch.flush_denormals) _mm_setcsr(mode | 0x8040);
#endif
    std::vector<int> turns(count);
    std::iota(turns.begin(), turns.end(), 0);
    if (launch.order == 1) std::reverse(turns.begin(), turns.end());
    std::minstd_rand random(launch.order);
    for (current = 0; current < count; ++current) spawn();
    for (int i = 0; i < launch.blocks && !error; ++i) {
        blockIdx = {unsigned(launch.order ? launch.blocks - 1 - i : i), 0};
        run_block(turns, random);
    }
    global_cells.clear();
#ifdef __x86_64__
    _mm_setcsr(mode);
#endif
    return error;
}

// The bytes that the last launch loaded from global memory and stored to it, if it has the hooks.
extern "C" long global_traffic() { return traffic; }

// A wide access counts as one to each of its bytes, as the compiler may merge narrow ones.
#define HOOK extern "C" [[gnu::visibility("hidden")]] void
HOOK __tsan_init() {}
HOOK __tsan_read_range(const char* at, std::size_t n) { touch(at, n, false); }
HOOK __tsan_write_range(const char* at, std::size_t n) { touch(at, n, true); }
#define HOOKS(n)                                                      \
    HOOK __tsan_read##n(const char* at) { __tsan_read_range(at, n); } \
    HOOK __tsan_write##n(const char* at) { __tsan_write_range(at, n); }
HOOKS(1) HOOKS(2) HOOKS(4) HOOKS(8) HOOKS(16)

}  // namespace emulator
