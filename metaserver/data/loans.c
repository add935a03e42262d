#include "metaserver/data/loans.h"

#include <errno.h>

#include "metaserver/data/slices.h"
#include "metaserver/partition/tasks.h"

#define PAGE_LOANS 1024

static uint64_t loan_hash(const Pb__Loan *loan)
{
    uint8_t bytes[16];
    put_big_endian(bytes, loan->slice, 8);
    put_big_endian(bytes + 8, loan->ticket, 8);
    return checksum(bytes, sizeof bytes) >> 1;
}

/* ---- Sending loans, side by side to the partitions of their slices or of their tickets ---- */

struct mailing {
    struct engine *engine;
    const struct rpc_method *method;
    uint32_t partition;
    Pb__Loans body;
    rpc_reply reply;
    int result;
};

static void mail(void *argument)
{
    struct mailing *mailing = argument;
    mailing->result = remote_call(mailing->engine, mailing->method, mailing->partition,
                                  &mailing->body, &mailing->reply);
}

static void clear_mailing(void *argument)
{
    struct mailing *mailing = argument;
    g_free(mailing->body.loans);
    rpc_reply_clear(&mailing->reply);
}

static uint32_t addressee(const Pb__Loan *loan, const struct rpc_method *method)
{
    return id_partition(method == &method_loan_states ? loan->ticket : loan->slice);
}

static gint by_addressee(gconstpointer left, gconstpointer right, gpointer method)
{
    return (int)addressee(left, method) - (int)addressee(right, method);
}

static GArray *mail_all(struct engine *engine, const struct rpc_method *method, GArray *loans)
{
    g_array_sort_with_data(loans, by_addressee, (void *)method);
    Pb__Loan *all = (void *)loans->data;
    GArray *mailings = g_array_new(FALSE, FALSE, sizeof(struct mailing));
    g_array_set_clear_func(mailings, clear_mailing);
    for (guint first = 0, end = 0; first < loans->len; first = end) {
        struct mailing mailing = {engine, method, addressee(&all[first], method), PB__LOANS__INIT};
        while (end < loans->len && addressee(&all[end], method) == mailing.partition)
            end++;
        mailing.body.loans = g_new(Pb__Loan *, end - first);
        for (guint i = first; i < end; i++)
            mailing.body.loans[mailing.body.n_loans++] = &all[i];
        g_array_append_val(mailings, mailing);
    }
    struct fiber_group group = {0};
    for (guint i = 0; i < mailings->len; i++)
        fiber_group_spawn(engine->env, &group, mail, &g_array_index(mailings, struct mailing, i));
    fiber_group_join(engine->env, &group);
    return mailings;
}

int loans_send(struct engine *engine, const struct rpc_method *method, GArray *loans)
{
    g_autoptr(GArray) mailings = mail_all(engine, method, loans);
    int error = 0;
    for (guint i = 0; i < mailings->len && !error; i++)
        error = g_array_index(mailings, struct mailing, i).result;
    return error;
}

/* ---- The lender ---- */

static int load_own(struct op *op, uint64_t id, Pb__Slice **out)
{
    return id_partition(id) == op->partition ? slice_load(op, id, out) : -EINVAL;
}

static int handle_borrow(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    op_need_disk(op);
    for (size_t i = 0; i < request->n_loans; i++) {
        const Pb__Loan *loan = request->loans[i];
        Pb__Slice *slice;
        int error = loan->copies > COPIES_MAX ? -EINVAL : load_own(op, loan->slice, &slice);
        if (error)
            return error;
        slice_set_loan(op, slice, loan->ticket, true);
        slice_raise_wanted(op, slice, loan->copies);
        slice_save(op, slice);
        task_store(op, STORED_CHECK_LOAN, 0, loan_hash(loan), loan);
    }
    return 0;
}

static int handle_raise_copies(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    op_need_disk(op);
    for (size_t i = 0; i < request->n_loans; i++) {
        const Pb__Loan *loan = request->loans[i];
        Pb__Slice *slice;
        int error = loan->copies > COPIES_MAX ? -EINVAL : load_own(op, loan->slice, &slice);
        if (error && error != -ENOENT)
            return error;
        if (!error && slice_raise_wanted(op, slice, loan->copies))
            slice_save(op, slice);
    }
    return 0;
}

static int end_loan(struct op *op, const Pb__Loan *loan)
{
    Pb__Slice *slice;
    int error = load_own(op, loan->slice, &slice);
    if (!error && ids_have(slice->loans, slice->n_loans, loan->ticket)) {
        slice_set_loan(op, slice, loan->ticket, false);
        slice_save(op, slice);
    }
    return error == -ENOENT ? 0 : error;
}

static int handle_give_back(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    int error = 0;
    for (size_t i = 0; i < request->n_loans && !error; i++)
        error = end_loan(op, request->loans[i]);
    op_need_disk(op);
    return error;
}

static int handle_locate(struct op *op, const void *body)
{
    const Pb__SliceIds *request = body;
    if (request->n_ids > LOCATE_SLICES_MAX)
        return -EINVAL;
    Pb__SliceRecords reply = PB__SLICE_RECORDS__INIT;
    reply.slices = op_alloc(op, (request->n_ids + 1) * sizeof(Pb__Slice *));
    for (size_t i = 0; i < request->n_ids; i++) {
        Pb__Slice *slice;
        int error = load_own(op, request->ids[i], &slice);
        if (error && error != -ENOENT)
            return error;
        if (!error) {
            slice->n_owners = slice->n_loans = slice->writer = 0;
            reply.slices[reply.n_slices++] = slice;
        }
    }
    op_reply(op, &reply);
    return 0;
}

/* ---- The borrower ---- */

void loans_send_later(struct op *op, enum stored_task kind, const Pb__Slice *slice)
{
    Pb__Loan loan = PB__LOAN__INIT;
    loan.slice = slice->id;
    loan.ticket = slice->ticket;
    loan.copies = slice->copies->wanted;
    task_store(op, kind, 0, loan_hash(&loan), &loan);
}

void loans_raise_wanted(struct op *op, Pb__Slice *slice, uint32_t wanted)
{
    if (slice_raise_wanted(op, slice, wanted) && slice->ticket)
        loans_send_later(op, STORED_RAISE_COPIES, slice);
}

/* A ticket that is neither recorded nor being worked on can never come into use. */
static int handle_loan_states(struct op *op, const void *body)
{
    const Pb__Loans *request = body;
    Pb__LoanStates reply = PB__LOAN_STATES__INIT;
    reply.states = op_alloc(op, (request->n_loans + 1) * sizeof *reply.states);
    for (size_t i = 0; i < request->n_loans; i++) {
        const Pb__Loan *loan = request->loans[i];
        Pb__Slice *slice;
        int error = slice_load(op, loan->slice, &slice);
        if (error && error != -ENOENT)
            return error;
        Pb__LoanStates__State state = PB__LOAN_STATES__STATE__OVER;
        if (!error && slice->ticket == loan->ticket)
            state = PB__LOAN_STATES__STATE__IN_USE;
        else if (g_hash_table_contains(content_of(op->engine)->tickets, &loan->ticket))
            state = PB__LOAN_STATES__STATE__PENDING;
        reply.states[reply.n_states++] = state;
    }
    op_need_disk(op);
    op_reply(op, &reply);
    return 0;
}

/* ---- Tasks ---- */

struct round {
    enum stored_task kind;
    uint64_t from;
    GArray *loans;
    GArray *mailings;
    bool again;
};

static int list_loans(struct op *op, const void *argument)
{
    const struct round *round = argument;
    g_array_set_size(round->loans, 0);
    struct records tasks;
    int error = tasks_load(op, round->kind, round->from, &pb__loan__descriptor, PAGE_LOANS, &tasks);
    for (size_t i = 0; i < tasks.count; i++) {
        Pb__Loan loan = *(Pb__Loan *)tasks.at[i].message;
        loan.base = (ProtobufCMessage)PROTOBUF_C_MESSAGE_INIT(&pb__loan__descriptor);
        g_array_append_val(round->loans, loan);
        op_need_disk(op);
    }
    return error;
}

/* Returns whether the task is done, or an error. */
static int take_answer(struct op *op, const struct round *round, const struct mailing *mailing,
                       size_t index)
{
    const Pb__Loan *loan = mailing->body.loans[index];
    if (mailing->result)
        return false;
    if (round->kind == STORED_CHECK_LOAN) {
        const Pb__LoanStates *answer = mailing->reply.body;
        if (index >= answer->n_states || answer->states[index] == PB__LOAN_STATES__STATE__PENDING)
            return false;
        int error = answer->states[index] == PB__LOAN_STATES__STATE__OVER ? end_loan(op, loan) : 0;
        return error ? error : true;
    }
    struct key key = key_task(round->kind, 0, loan_hash(loan));
    Pb__Loan *stored;
    int error = op_get_message(op, &key, &pb__loan__descriptor, &stored);
    return error ? (error == -ENOENT ? true : error) : stored->copies == loan->copies;
}

static int take_answers(struct op *op, const void *argument)
{
    struct round *round = (void *)argument;
    for (guint m = 0; m < round->mailings->len; m++) {
        const struct mailing *mailing = &g_array_index(round->mailings, struct mailing, m);
        for (size_t i = 0; i < mailing->body.n_loans; i++) {
            int done = take_answer(op, round, mailing, i);
            if (done < 0)
                return done;
            if (done)
                task_remove(op, round->kind, 0, loan_hash(mailing->body.loans[i]));
            round->again |= !done;
        }
    }
    return 0;
}

static int run_tasks(struct engine *engine, uint32_t partition, enum stored_task kind,
                     const struct rpc_method *method)
{
    g_autoptr(GArray) loans = g_array_new(FALSE, FALSE, sizeof(Pb__Loan));
    struct round round = {kind, .loans = loans};
    do {
        int error = op_run(engine, partition, list_loans, &round);
        if (error || !loans->len)
            return error ? error : round.again ? TASK_AGAIN : 0;
        round.from = loan_hash(&g_array_index(loans, Pb__Loan, loans->len - 1)) + 1;
        g_autoptr(GArray) mailings = mail_all(engine, method, loans);
        round.mailings = mailings;
        error = op_run(engine, partition, take_answers, &round);
        if (error)
            return error;
    } while (loans->len == PAGE_LOANS);
    return round.again ? TASK_AGAIN : 0;
}

static int tell_lenders(void *engine, uint32_t partition)
{
    int raised = run_tasks(engine, partition, STORED_RAISE_COPIES, &method_raise_copies);
    int given_back = run_tasks(engine, partition, STORED_GIVE_BACK, &method_give_back);
    return given_back ? given_back : raised;
}

static int ask_borrowers(void *engine, uint32_t partition)
{
    return run_tasks(engine, partition, STORED_CHECK_LOAN, &method_loan_states);
}

/* ---- Locating ---- */

int locator_find(struct locator *locator, uint64_t id, Pb__Slice **out)
{
    if (!locator->known) {
        locator->known = g_hash_table_new_full(hash_number, g_int64_equal, g_free, message_free);
        locator->wanted = g_array_new(FALSE, FALSE, sizeof id);
    }
    if (!g_hash_table_lookup_extended(locator->known, &id, NULL, (void **)out)) {
        g_hash_table_insert(locator->known, g_memdup2(&id, sizeof id), NULL);
        g_array_append_val(locator->wanted, id);
        return -ENOENT;
    }
    return *out ? 0 : -ENOENT;
}

struct question {
    struct locator *locator;
    Pb__SliceIds body;
    int *error;
};

static void ask_partition(void *argument)
{
    g_autofree struct question *question = argument;
    struct locator *locator = question->locator;
    g_auto(rpc_reply) reply = {0};
    int error = remote_call(locator->engine, &method_locate, id_partition(question->body.ids[0]),
                            &question->body, &reply);
    const Pb__SliceRecords *records = reply.body;
    for (size_t i = 0; !error && i < records->n_slices; i++)
        g_hash_table_insert(locator->known, g_memdup2(&records->slices[i]->id, sizeof(uint64_t)),
                            message_copy(records->slices[i]));
    if (error && !reply.answered)
        *question->error = error;
}

static gint by_partition(gconstpointer left, gconstpointer right)
{
    return (int)id_partition(*(const uint64_t *)left) - (int)id_partition(*(const uint64_t *)right);
}

static int ask_partitions(void *argument)
{
    struct locator *locator = argument;
    g_array_sort(locator->wanted, by_partition);
    uint64_t *ids = (void *)locator->wanted->data;
    struct fiber_group group = {0};
    int error = 0;
    for (guint first = 0, end = 0; first < locator->wanted->len; first = end) {
        while (end < locator->wanted->len && by_partition(&ids[first], &ids[end]) == 0)
            end++;
        struct question question = {locator, PB__SLICE_IDS__INIT, &error};
        question.body.ids = ids + first;
        question.body.n_ids = end - first;
        fiber_group_spawn(locator->engine->env, &group, ask_partition,
                          g_memdup2(&question, sizeof question));
    }
    fiber_group_join(locator->engine->env, &group);
    g_array_set_size(locator->wanted, 0);
    return error;
}

int locator_ask(struct locator *locator, struct op *op)
{
    return locator->wanted && locator->wanted->len ? op_wait_for(op, ask_partitions, locator) : 0;
}

void locator_clear(struct locator *locator)
{
    g_clear_pointer(&locator->known, g_hash_table_unref);
    g_clear_pointer(&locator->wanted, g_array_unref);
}

void loans_serve(struct engine *engine)
{
    op_serve(engine, &method_borrow, handle_borrow);
    op_serve(engine, &method_raise_copies, handle_raise_copies);
    op_serve(engine, &method_give_back, handle_give_back);
    op_serve(engine, &method_loan_states, handle_loan_states);
    op_serve(engine, &method_locate, handle_locate);
    task_create_stored(engine, STORED_CHECK_LOAN,
                       &(struct task_spec){ask_borrowers, engine, SECONDS(2)});
    task_create_stored(engine, STORED_GIVE_BACK,
                       &(struct task_spec){tell_lenders, engine, SECONDS(1)});
    task_create_stored(engine, STORED_RAISE_COPIES,
                       &(struct task_spec){tell_lenders, engine, SECONDS(1)});
}
