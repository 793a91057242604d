/* The locks, threads and clock that pool.c needs, for Windows and for POSIX.
 *
 *     lock, unlock   take and release a `Lock`
 *     try_lock       take a lock if it is free, and say whether it was
 *     wait_for       release a lock, sleep until a `Condition` is signalled, and take the lock again
 *     wake_all       wake every thread that waits for a condition
 *     yield_core     let another thread run
 *     now            return the seconds on a monotonic clock
 *     start_worker   start a detached thread that runs `work`, and say whether that succeeded
 */

/* The including file defines these two. `work` is a worker thread's loop. `forget_workers` runs in the child after a
 * fork, where the workers no longer exist. */
static void work(void);
static void forget_workers(void);

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

typedef SRWLOCK Lock;
typedef CONDITION_VARIABLE Condition;
#define NEW_LOCK SRWLOCK_INIT
#define NEW_CONDITION CONDITION_VARIABLE_INIT

static void lock(Lock *mutex) { AcquireSRWLockExclusive(mutex); }
static int try_lock(Lock *mutex) { return TryAcquireSRWLockExclusive(mutex); }
static void unlock(Lock *mutex) { ReleaseSRWLockExclusive(mutex); }
static void wait_for(Condition *event, Lock *mutex) { SleepConditionVariableSRW(event, mutex, INFINITE, 0); }
static void wake_all(Condition *event) { WakeAllConditionVariable(event); }
static void yield_core(void) { SwitchToThread(); }

static double now(void) {
    LARGE_INTEGER ticks, per_second;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&per_second);
    return (double)ticks.QuadPart / (double)per_second.QuadPart;
}

static DWORD WINAPI worker(void *unused) {
    work();
    return 0;
}

static int start_worker(void) {
    HANDLE thread = CreateThread(NULL, 0, worker, NULL, 0, NULL);
    (void)forget_workers; /* Windows has no fork; this only avoids an unused-function warning */
    return thread && CloseHandle(thread);
}
#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

typedef pthread_mutex_t Lock;
typedef pthread_cond_t Condition;
#define NEW_LOCK PTHREAD_MUTEX_INITIALIZER
#define NEW_CONDITION PTHREAD_COND_INITIALIZER

static void lock(Lock *mutex) { pthread_mutex_lock(mutex); }
static int try_lock(Lock *mutex) { return !pthread_mutex_trylock(mutex); }
static void unlock(Lock *mutex) { pthread_mutex_unlock(mutex); }
static void wait_for(Condition *event, Lock *mutex) { pthread_cond_wait(event, mutex); }
static void wake_all(Condition *event) { pthread_cond_broadcast(event); }
static void yield_core(void) { sched_yield(); }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void *worker(void *unused) {
    work();
    return unused;
}

static void forget_workers_on_fork(void) { pthread_atfork(NULL, NULL, forget_workers); }

static int start_worker(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, forget_workers_on_fork);
    /* Block all signals while the worker is created. It inherits the mask, so Ctrl-C goes to Python's threads. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    const int has_started = !pthread_create(&thread, NULL, worker, NULL) && !pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return has_started;
}
#endif
