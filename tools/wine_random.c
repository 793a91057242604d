/* A stand-in for Windows' bcryptprimitives.dll, which Wine 8 lacks. tools/wine.sh builds it.
 *
 * Rust's standard library takes its random bytes from ProcessPrng, so no wheel written in Rust loads without it.
 */
#include <windows.h>

#include <bcrypt.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(BYTE *buffer, SIZE_T length) {
    const NTSTATUS status = BCryptGenRandom(NULL, buffer, (ULONG)length, BCRYPT_USE_SYSTEM_PREFERRED_RNG);
    return BCRYPT_SUCCESS(status);
}
