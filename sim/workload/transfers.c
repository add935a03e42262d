/*
 * Transactions read some accounts, in directories of their own, and move money between two. Each
 * also leaves a receipt. What committed must be serializable, whole, and proof against a power cut.
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>

#include "client/view/view.h"
#include "sim/check/serial.h"
#include "sim/cluster/paths.h"
#include "sim/workload/activity.h"

#define TOP "/bank"
#define RECEIPTS TOP "/receipts"

/* An empty file is an account with nothing in it. */
struct account {
    int64_t money;
    uint64_t version;
};

struct bank {
    GArray *committed; /* struct serial_transaction */
    GArray *refused;   /* the numbers of the receipts that must not exist */
};

static void *create(struct run *run)
{
    struct bank *bank = g_new(struct bank, 1);
    *bank = (struct bank){g_array_new(FALSE, FALSE, sizeof(struct serial_transaction)),
                          g_array_new(FALSE, FALSE, sizeof(uint64_t))};
    return bank;
}

static void destroy(void *state)
{
    struct bank *bank = state;
    g_array_unref(bank->committed);
    g_array_unref(bank->refused);
    g_free(bank);
}

static char *path_of(size_t account)
{
    return g_strdup_printf(TOP "/%zu/account", account);
}

static void prepare(void *state, struct worker *auditor)
{
    worker_ensure(auditor, TOP, S_IFDIR);
    for (size_t i = 0; i < SERIAL_ITEMS; i++) {
        g_autofree char *path = path_of(i), *folder = g_path_get_dirname(path);
        if (worker_ensure(auditor, folder, S_IFDIR))
            worker_ensure(auditor, path, S_IFREG);
    }
    worker_ensure(auditor, RECEIPTS, S_IFDIR);
}

/* Through a yank, so that the transaction itself reads none of the bytes. */
static int read_yanked(struct client *client, const char *path, GBytes **out)
{
    struct client_range range = {.size = sizeof(struct account)};
    struct client_file *clip;
    int error = path_open(client, path, O_RDONLY, &range.file);
    if (error)
        return error;
    int64_t size = client_yank(&(struct client_user){0}, &range, &clip);
    return opened_close(range.file,
                        size < 0 ? (int)size : opened_close(clip, opened_read_all(clip, out)));
}

static int read_account(struct client *client, size_t index, bool yanks, struct account *out)
{
    g_autofree char *path = path_of(index);
    g_autoptr(GBytes) bytes = NULL;
    int error = (yanks ? read_yanked : path_read)(client, path, &bytes);
    *out = (struct account){0};
    if (!error && g_bytes_get_size(bytes) >= sizeof *out)
        memcpy(out, g_bytes_get_data(bytes, NULL), sizeof *out);
    return error;
}

/* The bytes go to a file that is then removed, and the account shares them. */
static int paste_account(struct client *view, const char *path, struct span bytes)
{
    struct client_range range = {.size = bytes.size};
    struct client_file *file;
    int error = path_write(view, RECEIPTS "/new", bytes, 0)
                    ?: path_open(view, RECEIPTS "/new", O_RDONLY, &range.file);
    if (error)
        return error;
    if (!(error = path_open(view, path, O_WRONLY, &file))) {
        int64_t done = client_share(file, 0, &range, 1);
        error = opened_close(file, (int)MIN(done, 0));
    }
    return opened_close(range.file, error) ?: path_unlink(view, RECEIPTS "/new");
}

/* In place, or as a new file that is renamed over it. */
static int write_account(struct worker *worker, struct client *view, size_t index,
                         struct account account)
{
    g_autofree char *path = path_of(index);
    struct span bytes = span_of(&account, sizeof account);
    struct client_file *file;
    switch (rng_below(&worker->rng, 4)) {
    case 3:
        return paste_account(view, path, bytes);
    case 0:
        return path_write(view, path, bytes, 0);
    case 1:
        return path_open(view, path, O_WRONLY, &file)
                   ?: opened_close(file, client_write(file, 0, bytes));
    default:
        return path_write(view, RECEIPTS "/new", bytes, 0)
                   ?: path_rename(view, RECEIPTS "/new", path, 0);
    }
}

static int leave_receipt(struct client *view, uint64_t number)
{
    g_autofree char *path = g_strdup_printf(RECEIPTS "/%" PRIu64, number);
    return path_make(view, path, (number % 3 ? S_IFREG : S_IFDIR) | 0755);
}

static int transact(struct worker *worker, struct client *view, struct serial_transaction *record)
{
    struct account accounts[SERIAL_ITEMS];
    bool yanks = !worker->only_reads && rng_chance(&worker->rng, 0.3);
    size_t giver = rng_below(&worker->rng, SERIAL_ITEMS);
    size_t taker = (giver + rng_between(&worker->rng, 1, SERIAL_ITEMS - 1)) % SERIAL_ITEMS;
    for (size_t i = 0; i < SERIAL_ITEMS; i++) {
        record->read[i] = NOT_READ;
        if (i != giver && i != taker && rng_chance(&worker->rng, 0.7))
            continue;
        int error = read_account(view, i, yanks, &accounts[i]);
        if (error)
            return error;
        record->read[i] = accounts[i].version;
    }
    if (worker->only_reads)
        return 0;
    worker_pause(worker, MILLISECONDS(RNG_PICK(&worker->rng, 0, 1, 30)));
    int64_t amount = (int64_t)rng_between(&worker->rng, 1, 1000);
    record->wrote[giver] = record->wrote[taker] = true;
    return write_account(worker, view, giver,
                         (struct account){accounts[giver].money - amount, accounts[giver].version + 1})
               ?: write_account(worker, view, taker,
                                (struct account){accounts[taker].money + amount, accounts[taker].version + 1})
               ?: leave_receipt(view, record->began);
}

static void step(void *state, struct worker *worker)
{
    struct bank *bank = state;
    struct serial_transaction record = {run_tick(worker->run)};
    struct client *view = transaction_begin(worker_client(worker), rng_chance(&worker->rng, 0.3));
    int error = transact(worker, view, &record);
    /* A file may go between a look at its name and a read, and a draft in a power cut. */
    if (error == -ESTALE || error == -ENOENT)
        error = -EAGAIN;
    bool is_refused = error != 0;
    if (!error)
        is_refused = (error = transaction_commit(view)) == -EAGAIN;
    bool shielded = fiber_shield(true);
    view_release(view);
    fiber_shield(shielded);
    record.ended = run_tick(worker->run);
    if (is_refused)
        g_array_append_val(bank->refused, record.began);
    if (worker_did(worker, error == -EAGAIN ? 0 : error, "transaction %" PRIu64 "%s", record.began,
                   error == -EAGAIN ? " meets a conflict" : "") &&
        !error)
        g_array_append_val(bank->committed, record);
}

/* Returns false if it could not look. */
static bool audit(struct worker *worker, struct client *client, const char *name,
                  struct serial_transaction *record)
{
    struct stat receipts;
    g_autoptr(GPtrArray) entries = NULL;
    int error = path_stat(client, RECEIPTS, &receipts)
                    ?: directory_list(client, receipts.st_ino, false, &entries);
    int64_t money = 0;
    uint64_t changes = 0;
    for (size_t i = 0; i < SERIAL_ITEMS && !error; i++) {
        struct account account;
        error = read_account(client, i, false, &account);
        money += account.money;
        changes += record->read[i] = account.version;
    }
    if (client != worker_client(worker) && (error == -ENOENT || error == -ESTALE))
        return false; /* it has no bank, or has been deleted */
    if (!worker_did(worker, error, "audit the bank in %s", name))
        return false;
    if (money || changes != 2 * (uint64_t)entries->len)
        run_fail(worker->run,
                 "a transaction is half done: %s has %" PRId64 " too much money, %" PRIu64
                 " changes of accounts and %u receipts",
                 name, money, changes, entries->len);
    return true;
}

void transfers_audit_view(struct worker *worker, struct client *view, const char *name)
{
    audit(worker, view, name, &(struct serial_transaction){0});
}

static void verify(void *state, struct worker *auditor, bool after_power_cut)
{
    struct bank *bank = state;
    struct serial_transaction last = {run_tick(auditor->run)};
    if (!audit(auditor, worker_client(auditor), "the live tree", &last))
        return;
    last.ended = run_tick(auditor->run);
    g_array_append_val(bank->committed, last);
    if (!serial_order_exists(bank->committed))
        run_fail(auditor->run, "transactions are not serializable, or one that committed is lost");
    for (guint i = 0; i < bank->refused->len; i++) {
        g_autofree char *path =
            g_strdup_printf(RECEIPTS "/%" PRIu64, g_array_index(bank->refused, uint64_t, i));
        if (path_stat(worker_client(auditor), path, &(struct stat){0}) == 0)
            run_fail(auditor->run, "a transaction that failed has taken effect: %s exists", path);
    }
    g_array_set_size(bank->refused, 0);
}

const struct activity activity_transfers = {
    .name = "transfers",
    .summary = "transactions must be serializable and whole, and outlive a power cut",
    .create = create,
    .destroy = destroy,
    .prepare = prepare,
    .step = step,
    .verify = verify,
};
