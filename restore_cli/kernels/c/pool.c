/* A pool of threads that share a kernel's units of work.
 *
 * A "kernel" is a compiled loop over an image, and a "job" is one call of it. A "unit" is the least work that a thread
 * can take, usually one row of pixels. call.h defines the types.
 *
 * A job's units are divided into "bands" of consecutive units, one for each thread. The caller does band 0, and then
 * any band that no worker has claimed. A busy machine therefore costs parallelism and nothing else. The pool serves one
 * caller at a time, and a second caller does all its own work. Waiting threads yield their cores, because spinning
 * would starve other processes. An idle worker soon sleeps, whereas the caller keeps yielding until its job is done.
 */
#include <stdatomic.h>

#include "call.h"
#include "native_threads.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

/* These limits are heuristics. A band must be large enough to repay handing it to another thread. */
enum {
    MOST_THREADS = 64,
    LEAST_BAND_UNITS = 2,
    LEAST_BAND_PIXELS = 16384,
};

/* The bits of x86's MXCSR register that treat subnormal results and inputs as zero. */
enum { FLUSH_TO_ZERO = 0x8000, DENORMALS_ARE_ZERO = 0x0040 };

/* How long an idle worker waits before it sleeps. It is longer than Python takes between two kernels, and about what
 * waking a thread costs. */
static const double SECONDS_AWAKE = 2e-4;

static Lock in_use = NEW_LOCK;     /* held by the caller whose job the pool is doing */
static Lock sleep_lock = NEW_LOCK; /* guards `work_arrived` */
static Condition work_arrived = NEW_CONDITION;
static int workers;           /* the threads that have been started */
static atomic_int unclaimed;  /* the bands from 1 to this one still need a thread */
static atomic_int unfinished; /* how many bands are not yet done */
static atomic_int sleepers;   /* how many workers wait for `work_arrived` */
static atomic_int failed;     /* whether any band ran out of memory */

/* The current job. It is written before `unclaimed` announces it. */
static struct {
    Kernel kernel;
    const Call *call;
    Index units, bands;
} job;

/* Run a kernel on a range of units in this thread, and return its status. */
static int run_band(Kernel kernel, const Call *call, Index first, Index last) {
#if defined(__x86_64__)
    /* Subnormal numbers, which arise over a black sky, are a hundred times slower: flush them to zero. */
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | FLUSH_TO_ZERO | DENORMALS_ARE_ZERO);
    int status = kernel(call, first, last);
    _mm_setcsr(mode);
    return status;
#else
    return kernel(call, first, last);
#endif
}

/* Do one band of the current job, and count it as done. */
static void finish_band(Index band) {
    const Index first = job.units * band / job.bands;
    const Index last = job.units * (band + 1) / job.bands;
    if (run_band(job.kernel, job.call, first, last)) failed = 1;
    unfinished--;
}

/* Do one unclaimed band if there is any, and say whether there was. */
static int claim_and_finish_band(void) {
    int band = unclaimed;
    while (band > 0) {
        if (atomic_compare_exchange_weak(&unclaimed, &band, band - 1)) {
            finish_band(band);
            return 1;
        }
    }
    return 0;
}

/* Run a worker for ever: take bands until none has come for SECONDS_AWAKE, and then sleep until the next job.
 * `start_worker`, in native_threads.h, starts each thread on this function. */
static void work(void) {
    for (;;) {
        for (double last_job = now(); now() - last_job < SECONDS_AWAKE; yield_core()) {
            if (claim_and_finish_band()) last_job = now();
        }
        lock(&sleep_lock);
        sleepers++;
        while (unclaimed == 0) wait_for(&work_arrived, &sleep_lock);
        sleepers--;
        unlock(&sleep_lock);
    }
}

/* Reset the pool in the child of a fork, which inherits the pool's state but none of its threads.
 * native_threads.h registers this function with pthread_atfork. */
static void forget_workers(void) {
    in_use = (Lock)NEW_LOCK;
    sleep_lock = (Lock)NEW_LOCK;
    work_arrived = (Condition)NEW_CONDITION;
    workers = 0;
    unclaimed = sleepers = 0;
}

/* Run a kernel on up to `threads` threads, including the caller's. Return 0, or -1 if memory ran out. */
int run_units(Kernel kernel, const Call *call, Index units, int threads) {
    Index bands = threads < MOST_THREADS ? threads : MOST_THREADS;
    /* The call's first array stands for the size of the job. */
    const Index pixels = call->grid->planes * lines_of(call->grid) * call->grid->cols;
    while (bands > 1 && (units / bands < LEAST_BAND_UNITS || pixels / bands < LEAST_BAND_PIXELS)) bands--;
    if (bands <= 1 || !try_lock(&in_use)) return run_band(kernel, call, 0, units);

    while (workers < bands - 1 && start_worker()) workers++;
    job.kernel = kernel;
    job.call = call;
    job.units = units;
    job.bands = bands;
    failed = 0;
    unfinished = (int)bands;
    unclaimed = (int)bands - 1;
    if (sleepers) {
        lock(&sleep_lock);
        announce(&work_arrived);
        unlock(&sleep_lock);
    }
    finish_band(0);
    while (claim_and_finish_band()) continue;
    while (unfinished) yield_core();
    int status = failed ? -1 : 0;
    unlock(&in_use);
    return status;
}
