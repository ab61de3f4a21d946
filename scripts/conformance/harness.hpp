// What the models of one executable share. It is precompiled.
#include <stan/model/model_header.hpp>
#include <functional>
#include <memory>

namespace harness {

// Takes the place of Stan's base class, whose virtual methods instantiate each density 16 times.
template <typename>
struct model_base_crtp {
  explicit model_base_crtp(size_t count) : num_params_r__(count) {}
  size_t num_params_r__;
};

using Vars = Eigen::Matrix<stan::math::var, -1, 1>;

// One program, bound to its data.
struct Model {
  virtual ~Model() = default;
  virtual size_t dimension() const = 0;
  virtual void names(std::vector<std::string>& names) const = 0;
  virtual stan::math::var density(Vars& point, std::ostream* printed) const = 0;
  virtual void output(stan::rng_t& rng, Eigen::VectorXd& point, Eigen::VectorXd& row,
                      std::ostream* printed) const = 0;
};

template <typename Generated>
struct Bound final : Model {
  Generated model;
  Bound(stan::io::var_context& data, unsigned seed, std::ostream* printed)
      : model(data, seed, printed) {}
  size_t dimension() const override { return model.num_params_r__; }
  void names(std::vector<std::string>& names) const override {
    model.constrained_param_names(names, true, true);
  }
  stan::math::var density(Vars& point, std::ostream* printed) const override {
    return model.template log_prob<true, true>(point, printed);
  }
  void output(stan::rng_t& rng, Eigen::VectorXd& point, Eigen::VectorXd& row,
              std::ostream* printed) const override {
    model.write_array(rng, point, row, true, true, printed);
  }
};

// Each batch of programs defines this switch.
Model* choose(int program, stan::io::var_context& data, unsigned seed, std::ostream* printed);

}  // namespace harness
