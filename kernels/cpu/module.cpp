// Python bindings. backends/cpu/backend.py is the only caller, and allocates all results.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>
#include <unistd.h>

#include <cstring>
#include <memory>

#include "cpu/host.h"

namespace nb = nanobind;

namespace tuflp {
namespace {

template <class T>
using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Doubles = Array<const double>;

bool python_was_interrupted() {
    nb::gil_scoped_acquire gil;
    return PyErr_CheckSignals() != 0;
}

class Engine {
public:
    Engine(int threads, int isa, int n1, int n2, Array<const u8> cost, bool mapped, Doubles weight,
           Doubles floor, Doubles trunk, Doubles trunk_sorted, Array<const int> trunk_order,
           Doubles trunk_lowest, int shape, int widest, Array<const i64> starts, Array<const int> listed,
           Doubles geometry)
        : threads_(threads), isa_((Isa)isa), mapped_(mapped), users_((int)weight.size()), cost_(cost),
          starts_(starts), order_(trunk_order), listed_(listed),
          doubles_{weight, floor, trunk, trunk_sorted, trunk_lowest, geometry},
          data_{n1, n2, 0, reinterpret_cast<const stored_double*>(cost.data()), weight.data(),
               floor.data(), 0, nullptr, nullptr, trunk.size() ? trunk.data() : nullptr,
               trunk_sorted.data(), trunk_order.data(), trunk_lowest.data(),
               shape, widest, starts.data(), listed.data(), geometry.data()} {}

    ~Engine() { forget_pool_of_parent(); }

    void sort(bool by_site, int begin, int end, Array<double> costs,
              Array<u32> sites) {
        KernelData data = data_;
        data.prefix = (int)costs.shape(1);
        run([&](Machine machine) {
            return sort_prefixes(machine, data, by_site, begin, end, costs.data(),
                                 sites.data());
        });
    }

    void evaluate(Doubles costs, Array<const u32> sites, int tile, Doubles fixed,
                  Array<const u8> batch, Array<double> totals) {
        run([&](Machine machine) {
            return tuflp::evaluate(machine, with_prefix(costs, sites), users_, tile, fixed.data(),
                                   batch.data(), (int)batch.shape(0), totals.data());
        });
    }

    void scan(Doubles costs, Array<const u32> sites, Array<const u8> states, Array<const i64> orders,
              int rows1, int rows2, Array<i64> tables) {
        ScanJob job = scan_job(states, orders, rows1, rows2, (i64)tables.shape(1));
        job.tables = reinterpret_cast<u64*>(tables.data());
        run_scan(costs, sites, job);
    }

    void choose(Doubles costs, Array<const u32> sites, Array<const u8> states, Array<const i64> orders,
                Array<const i64> fixed, Array<const i64> counts, Array<i64> choices) {
        ScanJob job = scan_job(states, orders, 0, 0, 0);
        job.fixed = fixed.data();
        job.counts = counts.data();
        job.choices = choices.data();
        run_scan(costs, sites, job);
    }

    void list(Doubles costs, Array<const u32> sites, Array<const u8> states, Array<const i64> orders,
              int rows1, int rows2, int kinds, int stage, double floor, double floor_size,
              double rounded_users, Doubles fixed, Array<double> totals, Array<i64> coarsest) {
        ScanJob job = scan_job(states, orders, rows1, rows2, (i64)totals.shape(1));
        job.finish = {kinds, stage, floor, floor_size, rounded_users, fixed.data()};
        job.totals = totals.data();
        job.coarsest = coarsest.data();
        run_scan(costs, sites, job);
    }

    void propose(Doubles costs, Array<const u32> sites, Array<const u8> states, double scale,
                 double penalty, Array<const i64> draws, Array<const i64> fixed, Array<i64> scores,
                 Array<int> partners) {
        const ProposeJob job{users_, (int)states.shape(0), states.data(), draws.data(), {scale, penalty},
                             fixed.data(), scores.data(), partners.data(), nullptr, nullptr};
        run([&](Machine machine) { return tuflp::propose(machine, with_prefix(costs, sites), job, proposing_); });
    }

    void assign(Doubles costs, Array<const u32> sites, Array<const u8> states, double scale,
                double penalty, Array<u32> routes, Array<i64> prices) {
        const ProposeJob job{users_, (int)states.shape(0), states.data(), nullptr, {scale, penalty},
                             nullptr, nullptr, nullptr, routes.data(), prices.data()};
        run([&](Machine machine) { return tuflp::propose(machine, with_prefix(costs, sites), job, proposing_); });
    }

    void price_rows(Doubles costs, Array<const u32> sites, Array<const u8> states, double scale,
                    double penalty, Doubles fixed, Array<double> changes) {
        const ProposeJob job{users_, (int)states.shape(0), states.data(), nullptr, {scale, penalty},
                             nullptr, nullptr, nullptr, nullptr, nullptr, changes.data(), fixed.data()};
        run([&](Machine machine) { return tuflp::propose(machine, with_prefix(costs, sites), job, proposing_); });
    }

    void relax(Doubles costs, Array<const u32> sites, Array<const u8> states, int width, Array<double> values,
               Array<i64> ledgers, Array<const i64> ascent, Array<const i64> fixed, int steps) {
        std::vector<i64> loads(states.size());
        std::vector<u8> chosen(states.size());
        RelaxJob job{{data_.n1, data_.n2, users_, width, states.data(), values.data(),
                      reinterpret_cast<Ledger*>(ledgers.data()), loads.data(), chosen.data()},
                     (int)states.shape(0), steps, {}, fixed.data()};
        std::memcpy(&job.ascent, ascent.data(), sizeof job.ascent);
        run([&](Machine machine) { return tuflp::relax(machine, with_prefix(costs, sites), job, spaces_); });
    }

private:
    ScanJob scan_job(const Array<const u8>& states, const Array<const i64>& orders, int rows1, int rows2,
                     i64 row_size) const {
        return {users_, (int)states.shape(0), states.data(), reinterpret_cast<const Orders*>(orders.data()),
                {data_.n1, data_.n2, rows1, rows2}, row_size};
    }

    void run_scan(const Doubles& costs, const Array<const u32>& sites, const ScanJob& job) {
        run([&](Machine machine) { return tuflp::scan(machine, with_prefix(costs, sites), job, spaces_); });
    }

    KernelData with_prefix(const Doubles& costs, const Array<const u32>& sites) const {
        KernelData data = data_;
        data.prefix = (int)costs.shape(1);
        data.prefix_cost = costs.data();
        data.prefix_sites = sites.data();
        return data;
    }

    // A forked child has none of the pool's threads, so it can neither use nor join them.
    void forget_pool_of_parent() {
        if (owner_ != getpid()) (void)pool_.release();
        owner_ = getpid();
    }

    template <class Work>
    void run(const Work& work) {
        bool finished;
        {
            nb::gil_scoped_release released;
            std::lock_guard<std::mutex> lock(one_call_at_a_time_);
            forget_pool_of_parent();
            if (!pool_) pool_ = std::make_unique<Pool>(threads_, python_was_interrupted);
            finished = work(Machine{*pool_, isa_, mapped_});
        }
        if (!finished) throw nb::python_error();
    }

    const int threads_;
    const Isa isa_;
    const bool mapped_;
    const int users_;
    // Held so that the pointers in data_ stay valid.
    Array<const u8> cost_;
    Array<const i64> starts_;
    Array<const int> order_, listed_;
    std::vector<Doubles> doubles_;
    const KernelData data_;
    std::unique_ptr<Pool> pool_;
    pid_t owner_ = getpid();
    std::mutex one_call_at_a_time_;
    std::vector<ScanSpace> spaces_;
    ProposeSpaces proposing_;
};

}  // namespace
}  // namespace tuflp

NB_MODULE(_tuflp_gpu_cpu, module) {
    using namespace tuflp;
    nb::set_leak_warnings(false);
    module.def("instruction_sets", instruction_sets);
    nb::class_<Engine>(module, "Engine")
        .def(nb::init<int, int, int, int, Array<const u8>, bool, Doubles, Doubles, Doubles, Doubles,
                      Array<const int>, Doubles, int, int, Array<const i64>, Array<const int>, Doubles>())
        .def("sort", &Engine::sort)
        .def("evaluate", &Engine::evaluate)
        .def("scan", &Engine::scan)
        .def("choose", &Engine::choose)
        .def("list", &Engine::list)
        .def("propose", &Engine::propose)
        .def("assign", &Engine::assign)
        .def("price_rows", &Engine::price_rows)
        .def("relax", &Engine::relax);
}
