#include "client/io/fingerprint.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/checksum.h"
#include "format/limits.h"

#define READ_BYTES (256 * KIB)
#define DIGITS 16

static int ask_mount(int fd, uint64_t length, uint64_t *out)
{
    /* The mount has yet to hear of what was stored through a mapping. */
    if (sync_file_range(fd, 0, 0, SYNC_FILE_RANGE_WRITE_AND_WAIT) < 0)
        return -errno;
    g_autofree char *name = g_strdup_printf(SUM_XATTR ".%" PRIu64, length);
    char digits[DIGITS + 1] = "";
    if (fgetxattr(fd, name, digits, DIGITS) < 0)
        return -errno;
    return g_ascii_string_to_unsigned(digits, 16, 0, UINT64_MAX, out, NULL) ? 0 : -EBADMSG;
}

/* Where the hole at this offset ends, which is at once if there is none or nobody can tell. */
static uint64_t end_of_hole(int fd, uint64_t offset)
{
    off_t end = lseek(fd, (off_t)offset, SEEK_DATA);
    if (end < 0 && errno == ENXIO)
        end = lseek(fd, 0, SEEK_END);
    return end < 0 ? offset : MAX(offset, (uint64_t)end);
}

static int read_file(int fd, uint64_t length, _Atomic uint64_t *read_bytes, uint64_t *out)
{
    g_autofree uint8_t *buffer = g_malloc(READ_BYTES);
    uint64_t crc = 0;
    for (uint64_t at = 0; at < length;) {
        uint64_t start = end_of_hole(fd, at);
        start = MIN(start, length);
        ssize_t got = pread(fd, buffer, MIN(READ_BYTES, length - start), (off_t)start);
        if (got < 0)
            return -errno;
        crc = crc_add(crc_add_zeros(crc, start - at), span_of(buffer, got));
        if (!got)
            break;
        if (read_bytes)
            *read_bytes += got;
        at = start + got;
    }
    *out = crc;
    return 0;
}

int fingerprint_file(int fd, uint64_t length, _Atomic uint64_t *read_bytes, uint64_t *out)
{
    length = MIN(length, FILE_BYTES_MAX);
    bool on_rfs =
        fgetxattr(fd, CLIENT_COUNTERS_XATTR, NULL, 0) >= 0; /* others store "user." names */
    int error = on_rfs ? ask_mount(fd, length, out) : -ENODATA;
    return error == -ENODATA ? read_file(fd, length, read_bytes, out) : error;
}
