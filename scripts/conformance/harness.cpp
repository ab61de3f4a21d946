// Usage: batch PROGRAM DATA_FILE SEED < POINTS. Each line of the answer starts with its kind.
#include "harness.hpp"
#include <stan/io/json/json_data.hpp>

namespace {

void write_values(const char* kind, const Eigen::VectorXd& values) {
  std::cout << kind;
  for (Eigen::Index i = 0; i < values.size(); ++i) std::cout << ' ' << values[i];
  std::cout << std::endl;
}

// Stan rejects a point on a domain error, and stops on any other.
void write_error(const char* kind, const std::exception& error) {
  std::string message = error.what();
  std::replace(message.begin(), message.end(), '\n', ' ');
  bool rejects = dynamic_cast<const std::domain_error*>(&error);
  std::cout << kind << (rejects ? "_rejected " : "_fatal ") << message << std::endl;
}

void write_density(const harness::Model& model, const Eigen::VectorXd& point,
                   std::ostream* printed) {
  try {
    harness::Vars variables = point.cast<stan::math::var>();
    stan::math::var density = model.density(variables, printed);
    density.grad();
    Eigen::VectorXd values(point.size() + 1);
    values[0] = density.val();
    for (Eigen::Index i = 0; i < point.size(); ++i) values[i + 1] = variables[i].adj();
    write_values("density", values);
  } catch (const std::exception& error) {
    write_error("density", error);
  }
  stan::math::recover_memory();
}

void write_output(const harness::Model& model, Eigen::VectorXd point, unsigned seed,
                  std::ostream* printed) {
  try {
    stan::rng_t rng = stan::services::util::create_rng(seed, 0);
    Eigen::VectorXd row;
    model.output(rng, point, row, printed);
    write_values("output", row);
  } catch (const std::exception& error) {
    write_error("output", error);
  }
}

}  // namespace

int main(int, char** arguments) {
  std::cout.precision(17);
  std::ostringstream printed;
  unsigned seed = std::stoul(arguments[3]);
  std::unique_ptr<harness::Model> model;
  try {
    std::ifstream file(arguments[2]);
    stan::json::json_data data(file);
    model.reset(harness::choose(std::stoi(arguments[1]), data, seed, &printed));
  } catch (const std::exception& error) {
    write_error("start", error);
    return 0;
  }
  std::vector<std::string> names;
  model->names(names);
  std::cout << "dimension " << model->dimension() << "\nnames";
  for (const auto& name : names) std::cout << ' ' << name;
  std::cout << std::endl;

  std::string line;
  while (std::getline(std::cin, line)) {
    std::istringstream words(line);
    std::vector<double> values;
    for (std::string word; words >> word;) values.push_back(std::strtod(word.c_str(), nullptr));
    if (values.size() != model->dimension()) {
      std::cout << "start_fatal a point has " << values.size() << " values, not "
                << model->dimension() << std::endl;
      return 0;
    }
    Eigen::VectorXd point = Eigen::Map<Eigen::VectorXd>(values.data(), values.size());
    write_density(*model, point, &printed);
    write_output(*model, point, seed, &printed);
  }
}
